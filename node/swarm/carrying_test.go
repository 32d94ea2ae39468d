package swarm

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/helper"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

// runHelper runs a helper in a server's home, until it is stopped or the test ends.
func (f *fixture) runHelper(home string, targets ...client.Target) (stop func()) {
	ctx, cancel := context.WithCancel(f.t.Context())
	ended := make(chan error, 1)
	go func() {
		ended <- helper.Run(ctx, helper.Config{Home: f.dir.Home(home), Set: "board", Targets: targets})
	}()
	stop = sync.OnceFunc(func() {
		cancel()
		check(f.t, <-ended)
	})
	f.t.Cleanup(stop)
	return stop
}

// A market is a coordinator and a bank, which both trust some helpers. Its client is the seller.
type market struct {
	*fixture
	bank    *fixture
	buyer   *client.Client
	helpers *deal.Helpers
	ctx     context.Context
}

func openMarket(t *testing.T, helpers ...string) *market {
	m := &market{fixture: lay(t, Layout{Servers: 4}, nil), bank: lay(t, Layout{Servers: 1, Open: true}, nil)}
	m.helpers = &deal.Helpers{Set: "board"}
	for _, home := range helpers {
		m.helpers.Keys = append(m.helpers.Keys, m.key(home).Public())
	}
	m.buyer = m.connect(m.key("s4"), client.WithTargets(m.bank.connect(m.key("s4")).Target()))
	m.bank.client = m.bank.connect(m.key("client"))
	m.client = m.connect(m.key("client"), client.WithTargets(m.bank.client.Target()))
	trust := configs.Trust{Coordinator: m.terms(m.sale("any")).Carriers(), Names: configs.AllNames}
	for _, f := range []*fixture{m.fixture, m.bank} {
		f.editAccess(func(a *configs.Access) { a.Trust(trust) })
		f.run()
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	m.ctx = ctx
	return m
}

// local returns a deal whose legs both stay in the coordinator.
func (m *market) local(label string) *client.Deal {
	d := m.swap(label, m.buyer)
	d.Helpers = m.helpers
	return d
}

// sale returns a deal whose second leg goes to the bank.
func (m *market) sale(label string) *client.Deal {
	d := m.local(label)
	d.Legs[1].Cluster = m.bank.cluster.ID()
	return d
}

func (f *fixture) terms(d *client.Deal) *deal.Terms {
	f.t.Helper()
	terms, err := f.client.Terms(d)
	check(f.t, err)
	return terms
}

func (m *market) listBank(homes ...string) {
	for _, home := range homes {
		check(m.t, m.dir.Home(home).AddTarget(m.bank.cluster))
	}
}

func (m *market) conclude(d *client.Deal) {
	m.t.Helper()
	check(m.t, m.client.Accept(m.ctx, d))
	check(m.t, m.buyer.Accept(m.ctx, d))
	check(m.t, complete(m.ctx, m.client, d))
}

// acceptances returns the postings of parties that ask the helpers nothing, as those of the release.
func (m *market) acceptances(d *client.Deal, promises ...deal.Promise) (postings [][]byte) {
	for leg, party := range []string{"client", "s4"} {
		a := deal.Acceptance{Terms: m.terms(d), Leg: leg, Promises: deal.Promises{Targets: promises}}
		request, err := a.Sign(m.key(party), d.Legs[leg].Record)
		check(m.t, err)
		posting, err := deal.PostAcceptance(request)
		check(m.t, err)
		postings = append(postings, posting)
	}
	return postings
}

func (m *market) post(postings [][]byte) {
	_, err := m.client.AddMany(m.ctx, "board", postings)
	check(m.t, err)
}

func TestAPartySignsOnlyOnceHelpersHavePromisedEveryLeg(t *testing.T) {
	t.Parallel()
	m := openMarket(t, "s1", "s2", "s3")
	d := m.sale("car")

	bank := client.WithTargets(m.bank.client.Target())
	hasty := m.connect(m.key("client"), bank, client.WithTimeout(300*time.Millisecond))
	eventually(t, "advice on helpers that do not answer", func() bool {
		err := hasty.Accept(m.ctx, d)
		if !errors.Is(err, client.ErrNoQuorum) {
			t.Fatalf("with no helper running: %v", err)
		}
		return strings.Contains(err.Error(), "start `bdso-peer helper board` there, or upgrade it")
	})

	m.runHelper("s1")
	m.runHelper("s2")
	err := m.client.Accept(m.ctx, d)
	if !errors.Is(err, client.ErrRefused) || !strings.Contains(err.Error(), m.bank.cluster.ID().String()) {
		t.Fatalf("with helpers that do not list the bank: %v", err)
	}
	status, err := m.client.DealStatus(m.ctx, d)
	if err != nil || status.Legs[0].Accepted {
		t.Fatalf("the seller has signed: %+v, %v", status, err)
	}

	m.listBank("s1", "s2") // Their refusals are still in the set.
	m.conclude(d)
	m.expectSet("s", []string{"car gives"})
	m.bank.expectSet("s", []string{"car takes"})
}

func TestOneHelperThatKeepsItsPromiseIsEnough(t *testing.T) {
	t.Parallel()
	m := openMarket(t, "s1", "s2", "s3")
	d := m.sale("car")
	m.listBank("s1", "s3")
	stops := []func(){m.runHelper("s1"), m.runHelper("s3")}
	check(t, m.client.Accept(m.ctx, d))
	for _, stop := range stops {
		stop()
	}
	check(t, m.buyer.Accept(m.ctx, d))

	// The third breaks its promise. The second cannot reach the bank, so the first must bring both votes.
	m.runHelper("s1")
	m.runHelper("s2")
	m.awaitHolds("s1", "s", 1)
	m.bank.awaitHolds("s1", "s", 1)
}

func TestADealOfTheReleaseWaitsWholeUntilHelpersListItsTargets(t *testing.T) {
	t.Parallel()
	m := openMarket(t, "s1", "s2", "s3")
	d := m.sale("car")
	here, err := m.client.Target().Promise(m.ctx, m.terms(d))
	check(t, err)
	there, err := m.bank.client.Target().Promise(m.ctx, m.terms(d))
	check(t, err)
	m.post(m.acceptances(d, here, there))
	m.listBank("s1")
	m.runHelper("s1")
	m.runHelper("s2")
	m.conclude(m.local("later"))
	m.expectSet("s", []string{"later gives", "later takes"})

	m.listBank("s2")
	check(t, complete(m.ctx, m.client, d))
	m.expectSet("s", []string{"car gives", "later gives", "later takes"})
	m.bank.expectSet("s", []string{"car takes"})
}

func TestJunkDealsCostAHelperNoWorkers(t *testing.T) {
	t.Parallel()
	m := openMarket(t, "s1")
	var junk [][]byte
	for i := range 300 {
		d := m.local(fmt.Sprint(i))
		d.Legs[0].Cluster = sha256.Sum256(fmt.Append(nil, "nowhere ", i))
		junk = append(junk, m.acceptances(d)...)
	}
	m.post(junk)
	stop := m.runHelper("s1")
	m.conclude(m.local("real"))
	eventually(t, "the workers to end", func() bool {
		stacks := make([]byte, 8<<20)
		return !strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "(*Courier).work(")
	})
	m.expectSet("s", []string{"real gives", "real takes"})

	stop()
	if _, err := os.Stat(m.dir.Home("s1").Path("helper", "s-board-d")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the index is left behind: %v", err)
	}
}

// A watchedTarget reports the deal of each parcel that it is brought.
type watchedTarget struct {
	client.Target
	report func(protocols.DealID)
}

func (w watchedTarget) Deliver(ctx context.Context, p *deal.Parcel) (uint64, error) {
	w.report(p.Terms.ID())
	return w.Target.Deliver(ctx, p)
}

func TestARestartedHelperCarriesNoOldDeal(t *testing.T) {
	t.Parallel()
	m := openMarket(t, "s1")
	stop := m.runHelper("s1", m.bank.client.Target())
	for i := range 12 {
		m.conclude(m.sale(fmt.Sprint("old ", i)))
	}
	stop()

	// A file is in the way of the index, so this run also shows that the home need not take one.
	inTheWay := m.dir.Home("s1").Path("helper")
	check(t, os.RemoveAll(inTheWay))
	check(t, os.WriteFile(inTheWay, nil, 0o600))
	d := m.sale("new")
	id := m.terms(d).ID()
	m.runHelper("s1", watchedTarget{m.bank.client.Target(), func(carried protocols.DealID) {
		if carried != id {
			t.Errorf("deal %s is carried again", carried)
		}
	}})
	m.conclude(d)
}

func TestALegLandsThoughItsPartyLeavesOutItsTargetsPromise(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	cheat := f.key("s1")
	d := f.swap("sly", f.connect(cheat))
	pledge := deal.NewPledge(f.cluster.Committee(), deal.Coordinate, f.terms(d))
	for member := identity.Member(0); !pledge.Done(); member++ {
		reply, err := f.directAs(cheat, f.cluster.Server(member).Name, transport.ReadProtocol).call(pledge.Ask(member))
		check(t, err)
		check(t, pledge.Hear(member, reply))
	}
	a := deal.Acceptance{Terms: f.terms(d), Leg: 1, Promises: deal.Promises{Coordinator: pledge.Promise}}
	request, err := a.Sign(cheat, d.Legs[1].Record)
	check(t, err)
	for _, s := range f.cluster.Servers() {
		check(t, f.dir.Offer(t.Context(), s.Name, request.Request()))
	}
	check(t, f.client.Accept(t.Context(), d))
	f.awaitHolds("s2", "s", 2)
}
