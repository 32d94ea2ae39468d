package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A request that none of its first servers has finished goes to all after writeHedge more than twice
// the time that writes have lately taken, and after maxWriteHedge at the latest. So load alone
// does not make more load.
const (
	writeHedge    = 15 * time.Millisecond
	maxWriteHedge = time.Second
	// firstWriteTime stands in for that time until there is one.
	firstWriteTime = 50 * time.Millisecond
)

// An add or an append asks all servers for a firm acceptance if it is small, and one of few in flight. Under more
// load, it is quicker to give the servers less to do.
const (
	firmFlights = 32
	firmBytes   = 32 << 10
)

// To hurry a write takes a round trip and a half. So only a client that is near its servers lets them be unhurried.
const nearTime = 8 * time.Millisecond

func isWorthFirmness(request *protocols.Request, wait gset.Wait, flights int32) bool {
	isSmall := len(request.IDs) <= replica.MaxFirmRecords && len(request.Bytes) <= firmBytes
	mayBeFirm := request.Kind == protocols.KindAdd || request.Kind == protocols.KindAppend
	return mayBeFirm && wait == gset.WaitVisible && isSmall && flights <= firmFlights
}

// noteWriteTime rises faster than it falls, so that the usual spread of times sets off no hedge.
func (c *Client) noteWriteTime(took time.Duration) {
	lately := cmp.Or(time.Duration(c.writeTime.Load()), took)
	weight := time.Duration(16)
	if took > lately {
		weight = 4
	}
	c.writeTime.Store(int64(lately + (took-lately)/weight))
}

// sign makes a request, with a random nonce unless the header has one.
func (c *Client) sign(header protocols.Header, records [][]byte) (protocols.VerifiedRequest, error) {
	if header.Nonce == (identity.Nonce{}) {
		_, _ = rand.Read(header.Nonce[:]) // crypto/rand.Read never returns an error.
		header.Retry = protocols.RetryNone
	}
	verified, err := protocols.SignRequest(c.key, c.id, header, records)
	return verified, invalid(err)
}

// A pendingWrite waits for a request that has been sent, and must be called. For a
// ledger it returns the index of the request's first record.
type pendingWrite func(context.Context) (first uint64, err error)

func (c *Client) write(request *protocols.Request, wait gset.Wait) pendingWrite {
	finish := c.beginWrite(request, wait)
	return func(ctx context.Context) (uint64, error) {
		op, err := finish(ctx)
		if request.Kind == protocols.KindOrder {
			return op.First, err
		}
		return request.First, err
	}
}

// A writeInFlight waits for a request that has been sent, and must be called.
type writeInFlight func(context.Context) (*gset.Write, error)

// beginWrite sends a request, and sends it again unchanged if its epoch ends first.
func (c *Client) beginWrite(request *protocols.Request, wait gset.Wait) writeInFlight {
	finish := c.send(c.view(), request, wait)
	return func(ctx context.Context) (*gset.Write, error) {
		op, err := finish(ctx)
		for errors.Is(err, errOutdated) {
			op, err = c.send(c.view(), request, wait)(ctx)
		}
		return op, err
	}
}

// send sends a request to the servers that have been answering, and to the rest as soon as one of those fails or
// lags. An ordered request goes to all, to reach the leader; so does one that may be firm.
func (c *Client) send(v *view, request *protocols.Request, wait gset.Wait) writeInFlight {
	op := gset.NewWrite(v.committee, wait, request.Bytes)
	p := rounds.Plan{
		Lanes: v.servers.Writes, Order: v.writers.Best(), First: op.Fanout(), Step: v.committee.N(), Outrun: true,
	}
	p.Hedge = min(writeHedge+2*cmp.Or(time.Duration(c.writeTime.Load()), firstWriteTime), maxWriteHedge)
	unproven := func(m identity.Member) bool { return !v.servers.Writes[m].Connected() }
	flights := c.writing.Add(1)
	asksFirmness := isWorthFirmness(request, wait, flights)
	if asksFirmness || request.Kind == protocols.KindOrder || slices.ContainsFunc(p.Order[:p.First], unproven) {
		p.First = len(p.Order)
	} else if request.Kind == protocols.KindAdd {
		for _, m := range p.Order[v.committee.OneCorrect():p.First] {
			p.Reserves = p.Reserves.With(m)
		}
	}
	switch {
	case asksFirmness && c.wasFirm.Load() && c.isNear.Load():
		p.Flags = transport.Firm | transport.Unhurried
	case asksFirmness:
		p.Flags = transport.Firm
	case wait == gset.WaitVisible:
		p.Flags = transport.Patient
	}
	r := v.servers.Begin(p, op)
	return func(ctx context.Context) (*gset.Write, error) {
		attempts, err := v.finish(ctx, r)
		c.writing.Add(-1)
		if asksFirmness {
			c.wasFirm.Store(op.IsFirm())
		}
		if op.IsFirm() && time.Since(r.Began) <= nearTime {
			c.isNear.Store(true)
		}
		if request.Kind == protocols.KindOrder {
			return op, err
		}
		if err == nil && !op.IsFirm() { // A firm write is much quicker than those that may be hedged.
			c.noteWriteTime(time.Since(r.Began))
		}
		v.writers.NoteAnswers(attempts, wait != gset.WaitVisible || op.IsFirm())
		return op, err
	}
}
