package client

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

// writeHedge is the longest that a request waits on its first servers before it
// goes to all.
const writeHedge = 100 * time.Millisecond

// sign makes a request, with a random nonce unless the header has one.
func (c *Client) sign(header protocols.Header, records [][]byte) (protocols.VerifiedRequest, error) {
	if header.Nonce == (identity.Nonce{}) {
		_, _ = rand.Read(header.Nonce[:]) // crypto/rand.Read never returns an error.
	}
	verified, err := protocols.SignRequest(c.key, c.cluster.ID(), header, records)
	return verified, invalid(err)
}

// A pendingWrite waits for a request that has been sent, and must be called. For a
// ledger it returns the index of the request's first record.
type pendingWrite func(context.Context) (first uint64, err error)

// write sends a request to the servers that have been answering, and to the rest as
// soon as one of those fails or lags. An ordered request goes to all, to reach the leader.
func (c *Client) write(request *protocols.Request, wait gset.Wait) pendingWrite {
	op := gset.NewWrite(c.committee, wait, request.Bytes)
	p := plan{lanes: c.writes, order: c.writers.best(), first: op.Fanout(), step: c.committee.N(), hedge: writeHedge, outrun: true}
	unproven := func(m identity.Member) bool { return !c.writes[m].connected() }
	if request.Kind == protocols.KindOrder || slices.ContainsFunc(p.order[:p.first], unproven) {
		p.first = len(p.order)
	}
	r := c.begin(p, op)
	return func(ctx context.Context) (uint64, error) {
		attempts, err := r.finish(ctx)
		if request.Kind == protocols.KindOrder {
			return op.First, err
		}
		c.writers.noteAnswers(attempts, wait != gset.WaitVisible)
		return request.First, err
	}
}
