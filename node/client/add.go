package client

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

// writeHedge is the longest that a request waits on its first servers before it
// goes to all.
const writeHedge = 100 * time.Millisecond

// Add puts a record in a set. When it returns nil, the record is on the disks of a
// quorum, and every later default read shows it. Adding a record that is there
// already changes nothing, so a call that failed can always be made again.
func (c *Client) Add(ctx context.Context, set string, record []byte, options ...WriteOption) (ID, error) {
	name, err := parseName(set)
	if err != nil {
		return ID{}, err
	}
	request, err := c.sign(protocols.Header{Kind: protocols.KindAdd, Name: name}, [][]byte{record})
	if err != nil {
		return ID{}, err
	}
	if err := c.write(ctx, request, last(options).wait); err != nil {
		return ID{}, err
	}
	return request.IDs[0], nil
}

// AddMany is like [Client.Add] for each record, and much faster. It is not atomic:
// after an error, the IDs returned are those of the first records, which were
// added, and any of the rest may be too. If a record is too large, none is sent.
func (c *Client) AddMany(ctx context.Context, set string, records [][]byte, options ...WriteOption) ([]ID, error) {
	source, err := channelOf(records)
	if err != nil {
		return nil, err
	}
	ids := make([]ID, 0, len(records))
	err = c.Import(ctx, set, source, func(added []ID) error {
		ids = append(ids, added...)
		return nil
	}, options...)
	return ids, err
}

func channelOf(records [][]byte) (<-chan []byte, error) {
	source := make(chan []byte, len(records))
	defer close(source)
	for i, record := range records {
		if err := protocols.CheckRecordSize(len(record)); err != nil {
			return nil, invalid(fmt.Errorf("record %d: %w", i+1, err))
		}
		source <- record
	}
	return source, nil
}

// Import adds records from a channel until that is closed, in bounded memory. It
// calls added, from the calling goroutine and in the records' order, as each run of
// them gets the guarantee of [Client.Add]. A record must not be changed once it is
// sent. After an error Import stops receiving, so a sender must be ready to give up.
func (c *Client) Import(ctx context.Context, set string, records <-chan []byte, added func([]ID) error, options ...WriteOption) error {
	name, err := parseName(set)
	if err != nil {
		return err
	}
	return pipeline{
		sign: func(records [][]byte) (*protocols.Request, error) {
			return c.sign(protocols.Header{Kind: protocols.KindAdd, Name: name}, records)
		},
		write: func(ctx context.Context, r *protocols.Request) error { return c.write(ctx, r, last(options).wait) },
		done:  func(r *protocols.Request) error { return added(r.IDs) },
	}.run(ctx, records)
}

func (c *Client) sign(header protocols.Header, records [][]byte) (*protocols.Request, error) {
	_, _ = rand.Read(header.Nonce[:]) // crypto/rand.Read never returns an error.
	verified, err := protocols.SignRequest(c.key, c.cluster.ID(), header, records)
	return verified.Request(), invalid(err)
}

// write sends a request to the servers that have been answering, and to the rest as
// soon as one of those fails or lags.
func (c *Client) write(ctx context.Context, request *protocols.Request, wait gset.Wait) error {
	op := gset.NewWrite(c.committee, wait, request)
	p := plan{lanes: c.writes, order: c.writers.best(), first: op.Fanout(), step: c.committee.N(), hedge: writeHedge, outrun: true}
	if slices.ContainsFunc(p.order[:p.first], func(m identity.Member) bool { return !c.writes[m].connected() }) {
		p.first = len(p.order) // Nothing says yet that those will answer.
	}
	attempts, err := c.run(ctx, p, op)
	for m, a := range attempts {
		switch {
		case a.finished || a.heard && wait != gset.WaitVisible:
			c.writers.note(identity.Member(m), 0)
		case !a.sentAt.IsZero():
			c.writers.note(identity.Member(m), writeHedge)
		}
	}
	return err
}
