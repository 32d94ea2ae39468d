package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/bdso-project/bdso/node/internal/pace"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

const (
	// soloFlights is how many requests may be in flight to one object before further writes share
	// one. A crowd of callers shares at once: every request costs the servers a broadcast.
	soloFlights = 4
	crowd       = 64
	// longestShare is the longest that a write waits for company.
	longestShare = 25 * time.Millisecond
)

// sharing lets concurrent writes to a set or an ordered ledger share a request, and so a
// signature. A write waits for company only while others are in flight.
type sharing struct {
	mu    sync.Mutex
	lines map[shareKey]*line
}

type shareKey struct {
	kind protocols.Kind
	name protocols.Name
	wait gset.Wait
}

// A line is the writes to one object. It exists while any is in flight.
type line struct {
	// records counts those in the flights and in the open share.
	flights, records int
	open             *share
}

func (l *line) hasRoom() bool {
	return l.flights == 0 || l.flights < soloFlights && l.records < crowd
}

// A share is the writes that go in one request.
type share struct {
	records [][]byte
	size    int
	timer   *time.Timer
	// callers counts those still waiting. The last to leave cancels the request.
	callers int
	ctx     context.Context
	cancel  context.CancelFunc
	// first and err are set before done is closed.
	first uint64
	err   error
	done  chan struct{}
}

// writeShared returns the record's index, if it is for a ledger.
func (c *Client) writeShared(ctx context.Context, key shareKey, record []byte) (uint64, error) {
	if err := protocols.CheckRecordSize(len(record)); err != nil {
		return 0, invalid(err)
	}
	if err := ctx.Err(); errors.Is(err, context.Canceled) {
		return 0, err
	}
	s, position := c.enter(key, record)
	if s == nil {
		defer c.land(key, 1)
		return c.fly(ctx, key, [][]byte{record})
	}
	select {
	case <-s.done:
		if s.err != nil {
			return 0, s.err
		}
		return s.first + uint64(position), nil
	case <-ctx.Done():
	}
	c.sharing.mu.Lock()
	defer c.sharing.mu.Unlock()
	s.callers--
	if s.callers == 0 {
		s.cancel()
		if c.sharing.lines[key] != nil && c.sharing.lines[key].open == s {
			c.launch(key, c.sharing.lines[key])
		}
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return 0, ctx.Err()
	}
	return 0, &ClusterError{Kind: ErrNoQuorum, cause: ctx.Err(), shared: true}
}

// enter puts a record in a share, or returns nil if the caller is to fly it alone.
func (c *Client) enter(key shareKey, record []byte) (_ *share, position int) {
	c.sharing.mu.Lock()
	defer c.sharing.mu.Unlock()
	l := c.sharing.lines[key]
	if l == nil {
		l = new(line)
		c.sharing.lines[key] = l
	}
	l.records++
	if l.hasRoom() || len(record) >= requestBytes {
		l.flights++
		return nil, 0
	}
	s := l.open
	if s == nil {
		s = &share{done: make(chan struct{})}
		s.ctx, s.cancel = context.WithCancel(context.Background())
		l.open = s
		s.timer = time.AfterFunc(longestShare, func() {
			c.sharing.mu.Lock()
			defer c.sharing.mu.Unlock()
			if l.open == s {
				c.launch(key, l)
			}
		})
	}
	// The record is copied, since a caller that gives up may change it.
	s.records = append(s.records, bytes.Clone(record))
	s.size += len(record)
	s.callers++
	if s.size >= requestBytes || len(s.records) == protocols.MaxRequestRecords {
		c.launch(key, l)
	}
	return s, len(s.records) - 1
}

// launch sends a line's open share. The caller holds the lock.
func (c *Client) launch(key shareKey, l *line) {
	s := l.open
	s.timer.Stop()
	l.open = nil
	l.flights++
	go func() {
		defer s.cancel()
		s.first, s.err = c.fly(s.ctx, key, s.records)
		close(s.done)
		pace.Gather(len(s.records)) // Its callers may be back at once, and the first must not fly alone.
		c.land(key, len(s.records))
	}()
}

// fly makes a request that is already counted among its line's flights.
func (c *Client) fly(ctx context.Context, key shareKey, records [][]byte) (first uint64, _ error) {
	request, err := c.sign(protocols.Header{Kind: key.kind, Name: key.name}, records)
	if err != nil || errors.Is(ctx.Err(), context.Canceled) {
		return 0, cmp.Or(err, ctx.Err())
	}
	return c.write(request.Request(), key.wait)(ctx)
}

// land ends a flight of some records, which may make room for the next.
func (c *Client) land(key shareKey, records int) {
	c.sharing.mu.Lock()
	defer c.sharing.mu.Unlock()
	l := c.sharing.lines[key]
	l.flights--
	l.records -= records
	if l.open != nil && l.hasRoom() {
		c.launch(key, l)
	} else if l.flights == 0 {
		delete(c.sharing.lines, key)
	}
}
