package client

import (
	"bytes"
	"context"
	"errors"
	"iter"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

// An Arrival is a record that a watch has come to.
type Arrival struct {
	Record
	// CaughtUp says that there is no record here, and that the watch has yielded all that a default read would have
	// shown when it began. See [WithCaughtUp].
	CaughtUp bool

	cluster identity.ClusterID
	set     protocols.Name
	delta   *gset.Delta
}

// Cursor returns text with which [Client.Watch] carries on just after this record, in any
// process and whichever servers are up.
func (a Arrival) Cursor() string {
	if a.CaughtUp {
		return a.delta.Cursor(a.cluster, a.set, ID(bytes.Repeat([]byte{0xff}, len(a.ID))))
	}
	return a.delta.Cursor(a.cluster, a.set, a.ID)
}

// Watch yields the records that a set holds, and then each new one as the servers announce
// it, until the context ends. Each comes once, and only after f+1 servers vouch for it. It
// starts after a cursor, or at the beginning if that is empty. Its memory does not grow.
func (c *Client) Watch(ctx context.Context, set, cursor string, options ...ReadOption) iter.Seq2[Arrival, error] {
	name, err := parseName(set)
	if err != nil {
		return failed[Arrival](err)
	}
	return flatten(readAhead(ctx, func(ctx context.Context, yield func([]Arrival)) error {
		w := &watch{client: c, set: name, options: options, yield: yield}
		if err := w.resume(ctx, cursor); err != nil {
			return err
		}
		if err := w.findHorizon(ctx); err != nil {
			return err
		}
		return c.inEpoch(func(v *view) error { return w.run(ctx, v) })
	}), keep)
}

// A watch goes through a set's deltas in turn.
type watch struct {
	client  *Client
	set     protocols.Name
	options []ReadOption
	yield   func([]Arrival)
	// delta is nil until the first is chosen. Its records above a key are still to be yielded, unless it is spent.
	delta   *gset.Delta
	above   gset.Key
	isSpent bool
	// horizon is where the watch has caught up, or nil if it is not to say so.
	horizon *gset.Delta
}

func (w *watch) resume(ctx context.Context, cursor string) (err error) {
	if cursor == "" {
		return nil
	}
	w.delta, w.above, err = gset.ParseCursor(w.client.view().committee, w.set, cursor)
	if errors.Is(err, gset.ErrLaterEpoch) {
		if _, err := w.client.Update(ctx); err != nil {
			return err
		}
		w.delta, w.above, err = gset.ParseCursor(w.client.view().committee, w.set, cursor)
	}
	return invalid(err)
}

func (w *watch) findHorizon(ctx context.Context) error {
	if !apply(w.options).caughtUp {
		return nil
	}
	// A default read has a quorum store the writes that are only firm so far.
	if _, err := askAll(ctx, w.client, pageOf(w.client.listing(w.set, []ReadOption{Limit(1)}), "")); err != nil {
		return err
	}
	return w.client.inEpoch(func(v *view) error {
		horizon := gset.NewHorizon(v.committee)
		if _, err := v.run(ctx, v.askAll(), horizon); err != nil {
			return err
		}
		w.horizon = &gset.Delta{Until: horizon.Point.Cut, Epoch: v.committee.Epoch()}
		return nil
	})
}

// run yields records for as long as a view lasts.
func (w *watch) run(ctx context.Context, v *view) error {
	news := v.subscribe()
	defer news.close()
	for {
		if w.delta == nil || w.isSpent {
			next, err := w.nextDelta(ctx, news)
			if err != nil {
				return err
			}
			w.delta = next
			w.above = ""
		}
		if err := w.readDelta(ctx); err != nil {
			return err
		}
	}
}

func (w *watch) readDelta(ctx context.Context) error {
	c := w.client
	// Correct servers list a delta alike, so the paper's quorums are exact.
	l := c.listing(w.set, []ReadOption{Eventual()})
	l.Delta = w.delta
	if err := c.readRecords(ctx, l, w.above, w.options, func(records []Record) {
		arrivals := make([]Arrival, len(records))
		for i, r := range records {
			arrivals[i] = Arrival{Record: r, cluster: c.id, set: w.set, delta: w.delta}
		}
		w.yield(arrivals)
	}); err != nil {
		return err
	}
	w.isSpent = true
	h := w.horizon
	if h != nil && (h.Epoch < w.delta.Epoch || h.Epoch == w.delta.Epoch && h.Until.Ahead(w.delta.Until) == 0) {
		w.horizon = nil
		w.yield([]Arrival{{CaughtUp: true, cluster: c.id, set: w.set, delta: w.delta}})
	}
	return nil
}

// nextDelta waits until the servers vouch for a cut past the last. It fails if a quorum stays out of reach.
func (w *watch) nextDelta(ctx context.Context, news *subscription) (*gset.Delta, error) {
	committee := news.view.committee
	if w.delta != nil && w.delta.Epoch < committee.Epoch() {
		return w.delta.NextInPast(committee), nil
	}
	for {
		switch cut, quorum := news.vouched(); {
		case !quorum:
			if _, err := w.client.Has(ctx, string(w.set), ID{}, Eventual()); err != nil {
				return nil, err
			}
		case w.delta == nil:
			return &gset.Delta{Until: cut, Epoch: committee.Epoch()}, nil
		case cut.Ahead(w.delta.Until) > 0:
			return w.delta.Next(cut), nil
		}
		if err := news.await(ctx); err != nil {
			return nil, err
		}
	}
}
