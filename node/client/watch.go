package client

import (
	"bytes"
	"context"
	"iter"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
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
	// Correct servers list a delta alike, so the paper's quorums are exact here.
	l := c.listing(name, []ReadOption{Eventual()})
	above := gset.Key("")
	if err == nil && cursor != "" {
		l.Delta, above, err = gset.ParseCursor(c.committee, name, cursor)
	}
	if err != nil {
		return failed[Arrival](invalid(err))
	}
	return flatten(readAhead(ctx, func(ctx context.Context, yield func([]Arrival)) error {
		news := c.subscribe()
		defer news.close()
		horizon, err := c.horizon(ctx, name, options)
		if err != nil {
			return err
		}
		if l.Delta == nil {
			l.Delta = new(gset.Delta)
			l.Delta.Until, err = c.awaitCut(ctx, news, name, func(brb.Cut) bool { return true })
			if err != nil {
				return err
			}
		}
		for ; ; above = "" {
			if err := c.readRecords(ctx, l, above, options, func(records []Record) {
				arrivals := make([]Arrival, len(records))
				for i, r := range records {
					arrivals[i] = Arrival{Record: r, cluster: c.cluster.ID(), set: name, delta: l.Delta}
				}
				yield(arrivals)
			}); err != nil {
				return err
			}
			if horizon != nil && horizon.Cut.Ahead(l.Delta.Until) == 0 {
				horizon = nil
				yield([]Arrival{{CaughtUp: true, cluster: c.cluster.ID(), set: name, delta: l.Delta}})
			}
			goal, err := c.awaitCut(ctx, news, name, func(cut brb.Cut) bool { return cut.Ahead(l.Delta.Until) > 0 })
			if err != nil {
				return err
			}
			l.Delta = l.Delta.Next(goal)
		}
	}), keep)
}

// horizon returns the point at which a watch has caught up, or nil if it is not to say so.
func (c *Client) horizon(ctx context.Context, set protocols.Name, options []ReadOption) (*gset.Point, error) {
	if !apply(options).caughtUp {
		return nil, nil
	}
	// A default read has a quorum store the writes that are only firm so far.
	if _, err := c.run(ctx, c.askAll(), c.listing(set, []ReadOption{Limit(1)}).Page("")); err != nil {
		return nil, err
	}
	horizon := gset.NewHorizon(c.committee)
	_, err := c.run(ctx, c.askAll(), horizon)
	return horizon.Point, err
}

// awaitCut waits until the servers vouch for a cut that is wanted. It fails if a quorum
// stays out of reach.
func (c *Client) awaitCut(
	ctx context.Context, news *subscription, set protocols.Name, wanted func(brb.Cut) bool,
) (brb.Cut, error) {
	for {
		cut, quorum := news.vouched()
		if quorum && wanted(cut) {
			return cut, nil
		}
		if !quorum {
			if _, err := c.Has(ctx, string(set), ID{}, Eventual()); err != nil {
				return nil, err
			}
		}
		if err := news.await(ctx); err != nil {
			return nil, err
		}
	}
}
