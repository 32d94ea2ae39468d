// Package helper runs the paper's helper process. It watches a plain set for deals that name it, promises
// the legs that it can carry, carries those of deals that match, and tells the parties through the same
// set. It needs nothing from an earlier run: at each start it reads the set again, into an index on disk.
package helper

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/courier"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/helpers"
)

var log = logging.Logger("bdso/helper")

const (
	// maxUnposted is how many postings wait for the set. Past it, the helper reads no further.
	maxUnposted = 1024
	retryPause  = time.Second
	// The home's targets are looked at every targetsPoll, and a change starts a review of all deals.
	// So does reviewPeriod, in case a target's file could not be read for a moment.
	targetsPoll  = 250 * time.Millisecond
	reviewPeriod = 10 * time.Minute
)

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
	key      *identity.Key
	client   *client.Client
	courier  *courier.Courier
	unposted chan []byte
	// caughtUp is closed once all that the set held at the start has been read.
	caughtUp chan struct{}

	mu    sync.Mutex
	rules helpers.Helper
	index *index
	// failure is why the index can no longer be used, if it cannot.
	failure error
}

// Run runs a helper until the context ends, which is no error. It waits for a cluster that is down.
func Run(ctx context.Context, c Config) (err error) {
	h := &helper{Config: c, unposted: make(chan []byte, maxUnposted), caughtUp: make(chan struct{})}
	h.client, err = client.Open(c.Home)
	if err != nil {
		return err
	}
	defer h.client.Close()
	h.key, err = c.Home.Key()
	if err != nil {
		return err
	}
	// This also checks the set's name, before that is part of a path.
	var last *client.ID
	err = persist(ctx, func() (err error) {
		last, err = h.lastRecord(ctx)
		return err
	})
	if err == nil {
		err = h.run(ctx, last)
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// persist calls try again for as long as the cluster is down.
func persist(ctx context.Context, try func() error) error {
	for {
		err := try()
		if !errors.Is(err, client.ErrNoQuorum) || ctx.Err() != nil {
			return err
		}
		log.Warnf("still waiting: %v", err)
		pause(ctx)
	}
}

func pause(ctx context.Context) {
	select {
	case <-time.After(retryPause):
	case <-ctx.Done():
	}
}

// lastRecord returns the highest ID in the set, or nil. A watch begins with what the set holds, in the
// order of the IDs, so this marks the end of that.
func (h *helper) lastRecord(ctx context.Context) (last *client.ID, err error) {
	for id, err := range h.client.IDs(ctx, h.Set) {
		if err != nil {
			return nil, err
		}
		last = &id
	}
	return last, nil
}

func (h *helper) run(ctx context.Context, last *client.ID) (err error) {
	cluster := h.client.Cluster()
	h.index, err = openIndex(h.Home, h.Set, store.Owner{Cluster: cluster.ID(), Server: h.key.Public()})
	if err != nil {
		return err
	}
	defer h.index.close()
	h.courier = courier.New(courier.Config{
		Home: h.Home, Cluster: cluster, Client: h.client, Key: h.key, Targets: h.Targets,
		Load: h.load, Votes: h.votes, Done: h.tell,
	})
	defer h.courier.Close()
	h.rules = helpers.Helper{
		Key: h.key, Cluster: cluster.ID(), Set: protocols.Name(h.Set), Index: h.index, Target: h.courier.MayBind,
	}

	group, ctx := errgroup.WithContext(ctx)
	context.AfterFunc(ctx, h.index.StopWaiting)
	group.Go(func() error { return h.watch(ctx, last) })
	group.Go(func() error { return h.review(ctx) })
	group.Go(func() error { return h.post(ctx) })
	group.Go(func() error {
		h.courier.FollowTargets(ctx)
		return nil
	})
	return group.Wait()
}

// watch reads the set until the context ends.
func (h *helper) watch(ctx context.Context, last *client.ID) error {
	catchUp := sync.OnceFunc(func() { close(h.caughtUp) })
	if last == nil {
		catchUp()
	}
	var latest *client.Arrival
	return persist(ctx, func() error {
		cursor := ""
		if latest != nil {
			cursor = latest.Cursor()
		}
		for arrival, err := range h.client.Watch(ctx, h.Set, cursor) {
			if err == nil {
				err = h.act(ctx, func() helpers.Output { return h.rules.Read(arrival.Data) })
			}
			if err != nil {
				return err
			}
			latest = &arrival
			if last != nil && arrival.ID == *last {
				catchUp()
			}
		}
		return ctx.Err()
	})
}

// review goes through all deals once the helper has caught up, and again whenever that may help.
func (h *helper) review(ctx context.Context) error {
	select {
	case <-h.caughtUp:
	case <-ctx.Done():
	}
	for ctx.Err() == nil {
		targets := h.listedTargets()
		if err := h.reviewOnce(ctx); err != nil {
			return err
		}
		due := time.Now().Add(reviewPeriod)
		for ctx.Err() == nil && time.Now().Before(due) && h.listedTargets() == targets {
			select {
			case <-time.After(targetsPoll):
			case <-ctx.Done():
			}
		}
	}
	return ctx.Err()
}

func (h *helper) reviewOnce(ctx context.Context) error {
	err := h.withRules(h.rules.Review)
	for more := true; more && err == nil; {
		err = h.act(ctx, func() helpers.Output {
			out := h.rules.Step()
			more = h.rules.Reviewing()
			return out
		})
	}
	return err
}

// listedTargets returns text that changes when the home's targets do.
func (h *helper) listedTargets() string {
	var text strings.Builder
	files, _ := os.ReadDir(h.Home.Path("targets")) // A home need not have any.
	for _, file := range files {
		if info, err := file.Info(); err == nil {
			fmt.Fprintln(&text, info.Name(), info.Size(), info.ModTime())
		}
	}
	return text.String()
}

// withRules runs a function that uses the rules. After an error, what that worked out is not to be used.
func (h *helper) withRules(use func()) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failure == nil {
		use()
		h.failure = h.index.spill()
	}
	return h.failure
}

// act gives the rules an input, and does what they say.
func (h *helper) act(ctx context.Context, input func() helpers.Output) error {
	var out helpers.Output
	if err := h.withRules(func() { out = input() }); err != nil {
		return err
	}
	for _, record := range out.Post {
		select {
		case h.unposted <- record:
		case <-ctx.Done():
		}
	}
	if out.Carry != 0 {
		log.Infof("every party has accepted deal %s", out.Terms.ID())
		h.courier.Carry(deal.Match{Terms: out.Terms, Accepted: out.Terms.All(), Delivered: ^out.Carry})
	}
	for leg := range deal.MaxLegs {
		if out.Unlisted.Has(leg) {
			log.Warnf("deal %s names target %s, which is not listed", out.Terms.ID(), out.Terms.Legs[leg].Target)
			break
		}
	}
	return ctx.Err()
}

// post adds the rules' postings to the set, until the context ends.
func (h *helper) post(ctx context.Context) error {
	for ctx.Err() == nil {
		var records [][]byte
		select {
		case record := <-h.unposted:
			records = append(records, record)
		case <-ctx.Done():
		}
		for range len(h.unposted) {
			records = append(records, <-h.unposted)
		}
		for len(records) > 0 && ctx.Err() == nil {
			added, err := h.client.AddMany(ctx, h.Set, records)
			records = records[len(added):]
			if err != nil && ctx.Err() == nil {
				log.Warnf("cannot post to set %s: %v", h.Set, err)
				pause(ctx)
			}
		}
	}
	return ctx.Err()
}

func (h *helper) votes(t *deal.Terms) (votes []helpers.Vote, err error) {
	err = h.withRules(func() { votes = h.rules.Votes(t) })
	return votes, err
}

func (h *helper) load(ctx context.Context, leg protocols.LegID) (deal.Acceptance, []byte, error) {
	var id client.ID
	if err := h.withRules(func() { id = h.rules.Acceptance(leg) }); err != nil {
		return deal.Acceptance{}, nil, err
	}
	record, err := h.client.Fetch(ctx, h.Set, id)
	if err != nil {
		return deal.Acceptance{}, nil, err
	}
	posting, err := deal.ParsePosting(h.client.Cluster().ID(), record.Data, func(protocols.DealID) bool { return true })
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
