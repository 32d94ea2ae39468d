// Package helper runs the paper's helper process. It watches a plain set for the acceptances of
// deals that name it, carries the legs of those that match, and tells the parties through the same
// set. It keeps nothing on disk: after a restart it reads the set again.
package helper

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/courier"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

var log = logging.Logger("bdso/helper")

// Config says which helper to run.
type Config struct {
	// Home holds the helper's key, the cluster that has the set, and the other clusters that it
	// may deliver to. The key needs to read and write the set.
	Home configs.Home
	Set  string
	// Targets are targets of the user's own.
	Targets []client.Target
}

type helper struct {
	Config
	key     *identity.Key
	client  *client.Client
	courier *courier.Courier

	mu    sync.Mutex
	deals map[protocols.DealID]*followed
}

// followed is a deal that names this helper. Its terms are nil until an acceptance has come.
type followed struct {
	deal.Match
	// acceptances has the ID of each leg's record in the set.
	acceptances []client.ID
}

// Run runs a helper until the context ends, which is no error. It waits for a cluster that is down.
func Run(ctx context.Context, c Config) (err error) {
	h := &helper{Config: c, deals: map[protocols.DealID]*followed{}}
	if h.client, err = client.Open(c.Home); err != nil {
		return err
	}
	defer h.client.Close()
	if h.key, err = c.Home.Key(); err != nil {
		return err
	}
	h.courier = courier.New(courier.Config{Home: c.Home, Cluster: h.client.Cluster(), Key: h.key, Targets: c.Targets, Load: h.load, Done: h.tell})
	defer h.courier.Close()
	for cursor := ""; ctx.Err() == nil; {
		if err := h.watch(ctx, &cursor); errors.Is(err, client.ErrNoQuorum) {
			log.Warnf("still waiting: %v", err)
			time.Sleep(time.Second)
		} else if ctx.Err() == nil {
			return err
		}
	}
	return nil
}

func (h *helper) watch(ctx context.Context, cursor *string) error {
	var last *client.Arrival
	for arrival, err := range h.client.Watch(ctx, h.Set, *cursor) {
		if err != nil {
			if last != nil {
				*cursor = last.Cursor()
			}
			return err
		}
		h.read(arrival.Record)
		last = &arrival
	}
	return nil
}

func (h *helper) parse(record []byte) (deal.Posting, error) {
	return deal.ParsePosting(h.client.Cluster().ID(), record, func(protocols.DealID) bool { return true })
}

func (h *helper) read(r client.Record) {
	posting, _ := h.parse(r.Data)
	h.mu.Lock()
	defer h.mu.Unlock()
	if n := posting.Notice; n != nil && n.Helper == h.key.Public() {
		d := h.follow(n.Leg.Deal)
		d.Delivered = d.Delivered.With(int(n.Leg.Number))
	}
	a := posting.Acceptance
	if a == nil || string(a.Terms.Helpers.Set) != h.Set || !slices.Contains(a.Terms.Helpers.Keys, h.key.Public()) {
		return
	}
	if d := h.follow(a.Terms.ID()); !d.Accepted.Has(a.Leg) {
		if d.Terms == nil {
			d.Terms, d.acceptances = a.Terms, make([]client.ID, len(a.Terms.Legs))
		}
		if d.acceptances[a.Leg] = r.ID; d.Accept(a.Leg) && !d.Complete() {
			log.Infof("every party has accepted deal %s", a.Terms.ID())
			h.courier.Carry(d.Match)
		}
	}
}

func (h *helper) follow(id protocols.DealID) *followed {
	if h.deals[id] == nil {
		h.deals[id] = new(followed)
	}
	return h.deals[id]
}

func (h *helper) load(ctx context.Context, leg protocols.LegID) (deal.Acceptance, []byte, error) {
	h.mu.Lock()
	id := h.deals[leg.Deal].acceptances[leg.Number]
	h.mu.Unlock()
	record, err := h.client.Fetch(ctx, h.Set, id)
	if err != nil {
		return deal.Acceptance{}, nil, err
	}
	posting, err := h.parse(record.Data)
	if err != nil {
		return deal.Acceptance{}, nil, err
	}
	return *posting.Acceptance, posting.Record, nil
}

func (h *helper) tell(ctx context.Context, leg protocols.LegID, index uint64) error {
	_, err := h.client.Add(ctx, h.Set, deal.PostNotice(h.key, h.client.Cluster().ID(), leg, index))
	if err != nil && ctx.Err() == nil {
		log.Warnf("cannot tell the parties of deal %s: %v", leg.Deal, err)
	}
	return err
}
