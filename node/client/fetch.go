package client

import (
	"context"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

// fetchHedge is how long past twice its usual time a server may take over a fetch,
// before the next is asked too.
const fetchHedge = 100 * time.Millisecond

// fetch returns the first of the records, at least one. Choice is as for askOne.
func (c *Client) fetch(
	ctx context.Context, set protocols.Name, wanted []gset.Finding, choice int, options []ReadOption,
) ([]Record, error) {
	holders := ^identity.MemberSet(0)
	for _, f := range wanted {
		holders &= f.Holders
	}
	fetch := gset.NewFetch(set, wanted)
	if err := c.askOne(ctx, holders, choice, fetch); err != nil {
		return nil, err
	}
	records := make([]Record, len(fetch.Records))
	traced := make([]*Record, len(records))
	for i, data := range fetch.Records {
		records[i] = Record{ID: wanted[i].ID(), Data: data}
		traced[i] = &records[i]
	}
	return records, c.trace(ctx, protocols.Object{Kind: protocols.KindAdd, Name: set}, options, 0, traced)
}

// askOne runs an exchange that any one correct server can settle. It asks one at a
// time, starting with the fastest, or for a choice of 1 with the next.
func (c *Client) askOne(
	ctx context.Context, holders identity.MemberSet, choice int, exchange protocols.Exchange,
) error {
	return c.inEpoch(func(v *view) error { return v.askOne(ctx, holders, choice, exchange) })
}

// askOne takes the holders for a hint only, as they may be another epoch's.
func (v *view) askOne(ctx context.Context, holders identity.MemberSet, choice int, exchange protocols.Exchange) error {
	// A server that is not known to be a holder, but has served well before, most
	// likely just answered too late to be counted.
	var likely, doubtful []identity.Member
	for _, m := range v.sources.Best() {
		if holders.Has(m) || v.sources.Delay(m) > 0 {
			likely = append(likely, m)
		} else {
			doubtful = append(doubtful, m)
		}
	}
	if choice < len(likely) {
		likely[0], likely[choice] = likely[choice], likely[0]
	}
	p := rounds.Plan{Lanes: v.servers.Reads, Order: slices.Concat(likely, doubtful), First: 1, Step: 1}
	p.Hedge = min(2*v.sources.Delay(p.Order[0]), 10*fetchHedge) + fetchHedge
	attempts, err := v.run(ctx, p, exchange)
	for m, a := range attempts {
		if a.Finished {
			v.sources.Note(identity.Member(m), a.Took)
		} else if !a.SentAt.IsZero() {
			v.sources.Note(identity.Member(m), 2*time.Since(a.SentAt)+fetchHedge)
		}
	}
	return err
}
