package courier

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

// A fakeTarget takes every leg at once, unless it is dead or has promised nothing.
type fakeTarget struct {
	client.Target
	id               identity.ClusterID
	dead, unpromised bool
	// perByte is how long each byte of a record takes to reach it.
	perByte time.Duration
}

func (f fakeTarget) ID() identity.ClusterID               { return f.id }
func (f fakeTarget) Binds(*deal.Terms, deal.Promise) bool { return !f.unpromised }

func (f fakeTarget) Deliver(ctx context.Context, parcel *deal.Parcel) (uint64, error) {
	time.Sleep(f.perByte * time.Duration(len(parcel.Record)))
	if f.dead {
		<-ctx.Done()
	}
	return 0, ctx.Err()
}

// largestDeal returns a deal with as many legs as can be, all for one target.
func largestDeal(t *testing.T, label string, target identity.ClusterID) *deal.Terms {
	terms := &deal.Terms{Label: label}
	into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
	for range deal.MaxLegs {
		terms.Legs = append(terms.Legs, deal.Leg{Target: target, Into: into, Size: 1})
	}
	if err := terms.Seal(); err != nil {
		t.Fatal(err)
	}
	return terms
}

// newCourier returns one that dials nothing, and a channel of the legs that it delivers.
func newCourier(t *testing.T, targets ...client.Target) (*Courier, chan protocols.LegID) {
	key := identity.GenerateKey()
	address := multiaddr.StringCast("/ip4/127.0.0.1/tcp/1")
	server := configs.Server{Key: key.Public(), Addresses: []multiaddr.Multiaddr{address}}
	cluster, err := configs.NewCluster([]configs.Server{server}, 0)
	if err != nil {
		t.Fatal(err)
	}
	terms := largestDeal(t, "any", identity.ClusterID{})
	delivered := make(chan protocols.LegID, deal.MaxLegs)
	c := New(Config{
		Cluster: cluster, Key: key, Targets: targets,
		Load: func(context.Context, protocols.LegID) (deal.Acceptance, []byte, error) {
			return deal.Acceptance{Terms: terms}, nil, nil
		},
		Done: func(_ context.Context, leg protocols.LegID, _ uint64) error {
			delivered <- leg
			return nil
		},
	})
	t.Cleanup(c.Close)
	return c, delivered
}

func (c *Courier) sizes() (workers, routes, problems int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, q := range c.routes {
		workers += q.workers
	}
	return workers, len(c.routes), len(c.problems)
}

func TestDeadTargetsShareTheWorkersAndHoldUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const dead = 20
		var targets []client.Target
		for i := range dead + 1 {
			targets = append(targets, fakeTarget{id: identity.ClusterID{byte(i)}, dead: i < dead})
		}
		c, delivered := newCourier(t, targets...)
		for _, target := range targets {
			c.Carry(deal.Match{Terms: largestDeal(t, "sale", target.ID())})
		}
		synctest.Wait() // No time passes, so no attempt has given up.
		if len(delivered) != deal.MaxLegs {
			t.Errorf("%d legs have reached the live target", len(delivered))
		}
		if workers, _, _ := c.sizes(); workers > maxWorkers+dead {
			t.Errorf("%d workers", workers)
		}
		time.Sleep(2 * firstPatience)
		synctest.Wait()
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, q := range c.routes {
			if q.workers > maxWorkers/dead {
				t.Errorf("a route has kept %d workers", q.workers)
			}
		}
	})
}

func TestALargeLegCrossesAThinLinkAtTheFirstAttempt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		target := fakeTarget{perByte: time.Second / 10_000}
		c, delivered := newCourier(t, target)
		terms := largestDeal(t, "sale", target.ID())
		record := make([]byte, protocols.MaxRecordSize)
		c.Load = func(context.Context, protocols.LegID) (deal.Acceptance, []byte, error) {
			return deal.Acceptance{Terms: terms}, record, nil
		}
		c.Carry(deal.Match{Terms: terms})
		time.Sleep(target.perByte*protocols.MaxRecordSize + time.Second)
		if len(delivered) != deal.MaxLegs {
			t.Errorf("%d legs have arrived", len(delivered))
		}
	})
}

func TestLegsWithNoPromiseAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		target := fakeTarget{unpromised: true}
		c, _ := newCourier(t, target)
		for i := range maxProblems/deal.MaxLegs + 2 {
			c.Carry(deal.Match{Terms: largestDeal(t, fmt.Sprint(i), target.ID())})
		}
		synctest.Wait()
		workers, routes, problems := c.sizes()
		if workers != 0 || routes != 0 || problems != maxProblems {
			t.Errorf("%d workers, %d routes and %d problems are left", workers, routes, problems)
		}
	})
}
