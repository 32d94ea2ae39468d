package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

// soloAdds is how many requests may be in flight to one set before further adds share one.
const soloAdds = 4

// sharing lets concurrent adds share a request, and so a signature. An add waits for
// company only while others are in flight, and for gatherTime at most.
type sharing struct {
	mu    sync.Mutex
	lines map[shareKey]*line
}

type shareKey struct {
	set  protocols.Name
	wait gset.Wait
}

// A line is the adds to one set. It exists while any is in flight.
type line struct {
	flights int
	open    *share
}

// A share is the adds that go in one request.
type share struct {
	records [][]byte
	size    int
	timer   *time.Timer
	// callers counts those still waiting. The last to leave cancels the request.
	callers int
	ctx     context.Context
	cancel  context.CancelFunc
	// err is set before done is closed.
	err  error
	done chan struct{}
}

func (c *Client) addShared(ctx context.Context, key shareKey, record []byte) error {
	if err := ctx.Err(); errors.Is(err, context.Canceled) {
		return err
	}
	s := c.enter(key, record)
	if s == nil {
		return c.fly(ctx, key, [][]byte{record})
	}
	select {
	case <-s.done:
		return s.err
	case <-ctx.Done():
	}
	c.sharing.mu.Lock()
	defer c.sharing.mu.Unlock()
	if s.callers--; s.callers == 0 {
		if s.cancel(); c.sharing.lines[key] != nil && c.sharing.lines[key].open == s {
			c.launch(key, c.sharing.lines[key])
		}
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return ctx.Err()
	}
	return fmt.Errorf("%w: %w", ErrNoQuorum, ctx.Err())
}

// enter puts a record in a share, or returns nil if the caller is to fly it alone.
func (c *Client) enter(key shareKey, record []byte) *share {
	c.sharing.mu.Lock()
	defer c.sharing.mu.Unlock()
	l := c.sharing.lines[key]
	if l == nil {
		l = new(line)
		c.sharing.lines[key] = l
	}
	if l.flights < soloAdds || len(record) >= requestBytes {
		l.flights++
		return nil
	}
	s := l.open
	if s == nil {
		s = &share{done: make(chan struct{})}
		s.ctx, s.cancel = context.WithCancel(context.Background())
		l.open, s.timer = s, time.AfterFunc(gatherTime, func() {
			c.sharing.mu.Lock()
			defer c.sharing.mu.Unlock()
			if l.open == s {
				c.launch(key, l)
			}
		})
	}
	// The record is copied, since a caller that gives up may change it.
	s.records, s.size, s.callers = append(s.records, bytes.Clone(record)), s.size+len(record), s.callers+1
	if s.size >= requestBytes || len(s.records) == protocols.MaxRequestRecords {
		c.launch(key, l)
	}
	return s
}

// launch sends a line's open share. The caller holds the lock.
func (c *Client) launch(key shareKey, l *line) {
	s := l.open
	s.timer.Stop()
	l.open = nil
	l.flights++
	go func() {
		defer s.cancel()
		s.err = c.fly(s.ctx, key, s.records)
		close(s.done)
	}()
}

// fly makes a request that is already counted among its line's flights.
func (c *Client) fly(ctx context.Context, key shareKey, records [][]byte) error {
	request, err := c.sign(protocols.Header{Kind: protocols.KindAdd, Name: key.set}, records)
	if err == nil && !errors.Is(ctx.Err(), context.Canceled) {
		_, err = c.write(request.Request(), key.wait)(ctx)
	} else if err == nil {
		err = ctx.Err()
	}
	c.sharing.mu.Lock()
	defer c.sharing.mu.Unlock()
	l := c.sharing.lines[key]
	if l.flights--; l.open != nil && l.flights < soloAdds {
		c.launch(key, l)
	} else if l.flights == 0 {
		delete(c.sharing.lines, key)
	}
	return err
}
