package swarm

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

// openExchange returns a market with no helpers, whose servers carry legs to the bank.
func openExchange(t *testing.T, servers int) *market {
	m := &market{
		fixture: lay(t, Layout{Servers: servers, Open: true}, nil), bank: lay(t, Layout{Servers: 1, Open: true}, nil),
		ctx: bounded(t),
	}
	m.buyer = m.connect(m.bank.key("client"))
	for _, s := range m.cluster.Servers() {
		m.listBank(s.Name)
	}
	m.bank.editAccess(func(a *configs.Access) {
		a.Trust(configs.Trust{Coordinator: m.cluster.ID(), Names: configs.AllNames})
	})
	m.run()
	m.bank.run()
	return m
}

// expectFormerVotesRefused brings a target a leg with the votes of a coordinator's first members, and a true promise.
func (f *fixture) expectFormerVotesRefused(server string, of *market, first *configs.Cluster, d *client.Deal, leg int) {
	f.t.Helper()
	terms := of.terms(d)
	promise, err := f.client.Target().Promise(of.ctx, terms)
	check(f.t, err)
	for _, s := range first.Servers() {
		key := of.key(s.Name)
		parcel := deal.Parcel{
			Terms: terms, Leg: leg, Record: d.Legs[leg].Record, Promise: promise, Coordinator: first.Committee(),
			Carrier: key.Public(), Vote: deal.Vote(key, terms),
		}
		_, err := f.directAs(key, server, transport.CarryProtocol).call(parcel.Encode())
		if refusal, ok := errors.AsType[*protocols.Refusal](err); !ok || refusal.Temporary() {
			f.t.Fatalf("the vote of %s got %v", s.Name, err)
		}
	}
}

func TestADealOutlastsItsCoordinatorsMembersWhoseVotesThenCountForNothing(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 4)
	first := m.cluster
	d := m.sale("car")
	check(t, m.client.Accept(m.ctx, d))
	offer, err := m.buyer.Prepare(m.ctx, d)
	check(t, err)
	matched := m.sale("van")
	check(t, m.client.Accept(m.ctx, matched))
	last, err := m.buyer.Prepare(m.ctx, matched)
	check(t, err)
	m.bank.stopAll("s1")
	check(t, last.Accept(m.ctx))
	old := []string{"s1", "s2", "s3", "s4"}
	m.change(configs.Change{Remove: old, Add: m.recruits(5, 6, 7, 8)}, m.bank.cluster)
	m.bank.run()
	check(t, offer.Accept(m.ctx))
	check(t, complete(m.ctx, m.client, d))
	check(t, complete(m.ctx, m.client, matched))

	m.awaitServing("s5")
	m.expectFormerVotesRefused("s5", m, first, m.sale("forged"), 0)
	m.bank.expectFormerVotesRefused("s1", m, first, m.sale("forged"), 1)
	m.bank.run()
	m.bank.expectFormerVotesRefused("s1", m, first, m.sale("forged again"), 1)
	m.bank.change(m.bank.replacement("s1", 2))
	m.bank.expectFormerVotesRefused("s2", m, first, m.sale("forged for a new member"), 1)
	m.expectSet("s", []string{"car gives", "van gives"})
	m.bank.expectSet("s", []string{"car takes", "van takes"})
}

// A long lineage makes a parcel larger than any request.
func TestATargetReadsTheLargestParcel(t *testing.T) {
	t.Parallel()
	f := start(t, 1, nil)
	_, err := f.directAs(f.key("client"), "s1", transport.CarryProtocol).call(make([]byte, deal.MaxParcel))
	if err == nil || !strings.Contains(err.Error(), "the parcel is malformed") {
		t.Fatalf("got %v", err)
	}
}

func TestACoordinatorFollowsItsTarget(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	early := m.sale("early")
	check(t, m.client.Accept(m.ctx, early))
	offer, err := m.buyer.Prepare(m.ctx, early)
	check(t, err)
	m.bank.change(m.bank.replacement("s1", 2))
	m.conclude(m.sale("late")) // Its promise is of an epoch that the coordinator has yet to hear of.
	check(t, offer.Accept(m.ctx))
	check(t, complete(m.ctx, m.client, early))
	m.bank.expectSet("s", []string{"early takes", "late takes"})
	if listed, err := m.dir.Home("s1").Target(m.bank.cluster.ID()); err != nil || listed.Epoch() != 1 {
		t.Fatalf("the coordinator's file has not followed: %v", err)
	}
}

func TestACoordinatorFollowsATargetThatItHasNoLegFor(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	m.stopAll("s1")
	check(t, os.WriteFile(m.dir.Home("s1").TargetPath(identity.ClusterID{1}), []byte("another, spoilt"), 0o600))
	m.bank.change(m.bank.replacement("s1", 2))
	m.run()
	eventually(t, "the coordinator's file to follow", func() bool {
		listed, err := m.dir.Home("s1").Target(m.bank.cluster.ID())
		return err == nil && listed.Epoch() == 1
	})
}

func TestAPartyFindsATargetWhoseFilesHaveFollowedItDifferently(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 4)
	m.bank.change(m.bank.replacement("s1", 2))
	m.bank.stopAll("s1")
	m.bank.client = m.bank.connect(m.bank.key("client"))
	for i, s := range m.cluster.Servers() { // Each has heard of other addresses.
		announced := multiaddr.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", i+1))
		listed := m.bank.cluster.WithAddresses(configs.Server{
			Key: m.bank.key("s2").Public(), Addresses: []multiaddr.Multiaddr{announced},
		})
		check(t, m.dir.Home(s.Name).AddTarget(listed))
	}
	m.conclude(m.sale("car"))
	m.bank.expectSet("s", []string{"car takes"})
}

func TestAHelperCarriesLegsOnceAllThatItStartedWithAreGone(t *testing.T) {
	t.Parallel()
	m := openMarket(t, "client")
	m.listBank("client")
	m.runHelper("client")
	d := m.sale("car")
	check(t, m.client.Accept(m.ctx, d))
	offer, err := m.buyer.Prepare(m.ctx, d)
	check(t, err)

	old := []string{"s1", "s2", "s3", "s4"}
	plan := m.propose(configs.Change{Remove: old, Add: m.recruits(5)})
	check(t, m.operator(plan).Apply(m.ctx, plan, func(string) {}))
	for _, party := range []*client.Client{m.client, m.buyer} {
		m.cluster, err = party.Update(m.ctx)
		check(t, err)
	}
	m.expectEpochIn("client")
	m.stopAll(old...)
	m.bank.change(m.bank.replacement("s1", 2))

	check(t, offer.Accept(m.ctx))
	check(t, complete(m.ctx, m.client, d))
	m.conclude(m.sale("van"))
	m.expectSet("s", []string{"car gives", "van gives"})
	m.bank.expectSet("s", []string{"car takes", "van takes"})
}
