package swarm

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/liar"
)

func complete(ctx context.Context, c *client.Client, d *client.Deal) error {
	for _, err := range c.AwaitDeal(ctx, d) {
		if err != nil {
			return err
		}
	}
	return nil
}

// swap returns a deal between the fixture's client and another, with both legs in one set.
func (f *fixture) swap(label string, other *client.Client) *client.Deal {
	return &client.Deal{Label: label, Legs: []client.Leg{
		{Party: f.client.Key(), Set: "s", Record: []byte(label + " gives")},
		{Party: other.Key(), Set: "s", Record: []byte(label + " takes")},
	}}
}

func TestSixteenPartiesDealWithALiarAndOrderedLedgersOff(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Open: true}, liars{"s4": liar.Forge}).run()
	d := &client.Deal{Label: "sixteen"}
	parties := []*client.Client{}
	for i := range 16 {
		parties = append(parties, f.connect(identity.GenerateKey()))
		d.Legs = append(d.Legs, client.Leg{Party: parties[i].Key(), Set: "s", Record: []byte("the same bytes")})
	}
	d.Legs[3].Record = make([]byte, client.MaxRecordSize)
	for _, party := range parties {
		if status, err := party.DealStatus(t.Context(), d); err != nil || status.Complete || len(f.get("s")) > 0 {
			t.Fatalf("before the last acceptance: %v, %v", status, err)
		}
		check(t, party.Accept(t.Context(), d))
		check(t, party.Accept(t.Context(), d))
	}
	check(t, complete(t.Context(), parties[0], d))
	var legs []int
	for record, err := range f.client.Get(t.Context(), "s", client.WithDeals()) {
		check(t, err)
		for _, p := range record.Deals {
			legs = append(legs, p.Leg)
			if p.Party != d.Legs[p.Leg-1].Party || record.ID != client.IDOf(d.Legs[p.Leg-1].Record) {
				t.Errorf("leg %d is shown with another's party or record", p.Leg)
			}
		}
	}
	slices.Sort(legs)
	if len(slices.Compact(legs)) != 16 || len(legs) != 16 {
		t.Errorf("the records show the legs %v", legs)
	}
	d.Label = "ordered"
	d.Legs[0].Set = ""
	d.Legs[0].Ordered = "l"
	if err := parties[0].Accept(t.Context(), d); !errors.Is(err, client.ErrRefused) {
		t.Errorf("a leg to an ordered ledger that is off: %v", err)
	}
}

// rush sends every server a leg with the votes of some carriers, who have genuine promises.
func (f *fixture) rush(d *client.Deal, carriers ...*identity.Key) {
	f.t.Helper()
	terms, err := f.client.Terms(d)
	check(f.t, err)
	promise, err := f.client.Target().Promise(f.t.Context(), terms)
	check(f.t, err)
	for _, s := range f.cluster.Servers() {
		for _, key := range carriers {
			parcel := deal.Parcel{
				Terms: terms, Record: d.Legs[0].Record, Promise: promise, Coordinator: f.cluster.Committee(),
				Carrier: key.Public(), Vote: deal.Vote(key, terms),
			}
			_, err := f.directAs(key, s.Name, transport.CarryProtocol).call(parcel.Encode())
			expectRefusal(f.t, err, protocols.NotYet)
			// Nor can the leg be slipped in as an ordinary request.
			leg, _ := parcel.Request()
			_, err = f.directAs(key, s.Name, transport.WriteProtocol).call(leg.Bytes)
			expectRefusal(f.t, err, protocols.Invalid)
		}
	}
	f.expectSet("s", nil)
}

func TestFCoordinatorServersCannotGetALegIn(t *testing.T) {
	t.Parallel()
	f := start(t, 7, nil)
	d := f.swap("unmatched", f.connect(f.key("s1")))
	check(t, f.client.Accept(t.Context(), d))
	f.rush(d, f.key("s6"), f.key("s7"))
}

func TestHelpersCarryADealAndTOfThemCannot(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run()
	buyer := f.connect(f.key("s4"))
	d := f.swap("helped", buyer)
	d.Legs[1].Set = ""
	d.Legs[1].Ordered = "l"
	// Any homes with access will do for the helpers.
	d.Helpers = &deal.Helpers{
		Set: "board", Keys: []identity.PublicKey{f.key("s1").Public(), f.key("s2").Public(), f.key("s3").Public()},
	}
	if err := f.client.Accept(t.Context(), d); !errors.Is(err, client.ErrDenied) {
		t.Fatalf("with helpers that the target does not trust: %v", err)
	}
	terms, err := f.client.Terms(d)
	check(t, err)
	f.editAccess(func(a *configs.Access) {
		a.Trust(configs.Trust{Coordinator: terms.Carriers(), Names: configs.AllNames})
	})
	f.runHelper("s1")
	f.runHelper("s2") // The third never runs.
	eventually(t, "the trust", func() bool { return f.client.Accept(t.Context(), d) == nil })
	f.rush(d, f.key("s3"))

	check(t, buyer.Accept(t.Context(), d))
	check(t, complete(t.Context(), f.client, d))
	f.expectSet("s", []string{"helped gives"})
	f.expectLedger(f.client.OrderedLedger("l"), "helped takes")
	if status, err := buyer.DealStatus(t.Context(), d); err != nil || !status.Complete || status.Legs[1].Index != 1 {
		t.Errorf("got %+v, %v", status, err)
	}
}

func TestAThousandDealsInFlightAllComplete(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run()
	buyer := f.connect(f.key("s1"))
	count := 1000
	if testing.Short() {
		count = 100
	}
	var deals errgroup.Group
	for i := range count {
		d := f.swap(fmt.Sprint(i), buyer)
		d.Legs[1].Set = ""
		d.Legs[1].Ordered = "l"
		deals.Go(func() error { return f.client.Accept(t.Context(), d) })
		deals.Go(func() error { return errors.Join(buyer.Accept(t.Context(), d), complete(t.Context(), buyer, d)) })
	}
	check(t, deals.Wait())
	if length, err := f.client.OrderedLedger("l").Length(t.Context()); err != nil || int(length) != count ||
		len(f.get("s")) != count {
		t.Errorf("%d entries and %d records: %v", length, len(f.get("s")), err)
	}
	listed := 0
	for status, err := range buyer.Deals(t.Context()) {
		check(t, err)
		if len(status.Legs) == 2 {
			listed++
		}
	}
	if listed != count {
		t.Errorf("%d deals are listed", listed)
	}
}

// An outbox is a target of a user's own: a list in memory, behind one gate and one key.
type outbox struct {
	key     *identity.Key
	trusted identity.ClusterID

	mu   sync.Mutex
	gate *deal.Gate
	legs map[protocols.LegID]string
}

func (o *outbox) ID() identity.ClusterID { return sha256.Sum256([]byte("outbox")) }

func (o *outbox) Promise(_ context.Context, t *deal.Terms) (deal.Promise, error) {
	if t.Carriers() != o.trusted {
		return nil, errors.New("the outbox does not trust that coordinator")
	}
	id := t.ID()
	signature := o.key.Sign(deal.Take, o.ID(), id[:])
	return signature[:], nil
}

func (o *outbox) Binds(t *deal.Terms, p deal.Promise) bool {
	id := t.ID()
	return len(p) == identity.SignatureSize && o.key.Public().Verify(deal.Take, o.ID(), id[:], identity.Signature(p))
}

func (o *outbox) Deliver(_ context.Context, p *deal.Parcel) (uint64, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	err := o.gate.Admit(p)
	if err == nil {
		o.legs[protocols.LegID{Deal: p.Terms.ID(), Number: uint8(p.Leg)}] = string(p.Record)
	}
	return 0, err
}

func TestAUserCanAddATargetOfTheirOwn(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	target := &outbox{key: identity.GenerateKey(), trusted: f.cluster.ID(), legs: map[protocols.LegID]string{}}
	target.gate = deal.NewGate(target.ID(), target.Binds)
	for _, s := range f.cluster.Servers() {
		n, err := node.Start(node.Config{Home: f.dir.Home(s.Name), Targets: []client.Target{target}})
		check(t, err)
		t.Cleanup(func() { check(t, n.Close()) })
	}
	seller := f.connect(f.key("client"), client.WithTargets(target))
	buyer := f.connect(f.key("s1"), client.WithTargets(target))
	d := f.swap("own", buyer)
	d.Legs[1].Cluster = target.ID()
	check(t, errors.Join(seller.Accept(t.Context(), d), buyer.Accept(t.Context(), d), complete(t.Context(), buyer, d)))
	target.mu.Lock()
	defer target.mu.Unlock()
	f.expectSet("s", []string{"own gives"})
	if !slices.Equal(slices.Collect(maps.Values(target.legs)), []string{"own takes"}) {
		t.Errorf("the outbox has %v", target.legs)
	}
}
