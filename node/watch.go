package node

import (
	"context"
	"sync"
	"time"

	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/pb"
)

// changes tells watchers that the server has stored something.
type changes struct {
	mu   sync.Mutex
	next chan struct{}
}

// await returns a channel that the next change closes.
func (c *changes) await() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.next == nil {
		c.next = make(chan struct{})
	}
	return c.next
}

func (c *changes) notify() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.next != nil {
		close(c.next)
		c.next = nil
	}
}

// serveWatch pushes the server's status. It says only how far the server has come; the
// client then reads what is new under the usual rules and quorums.
func (c *clients) serveWatch(s *transport.Stream) {
	c.admit(s, func(s session) {
		ctx, cancel := context.WithCancel(c.ctx)
		defer cancel()
		c.spawn(func() {
			defer cancel()
			_, _ = s.NextSize(0) // Returns when the client leaves.
		})
		query := &pb.Query{Of: &pb.Query_Status{Status: &pb.Empty{}}}
		for ctx.Err() == nil {
			changed := c.changes.await()
			reply, err := c.answer(s, query)
			if err != nil {
				c.stop(err)
				return
			}
			if reply = c.lies.reply(query, reply); reply != nil && s.Send(pb.Marshal(reply)) != nil {
				return
			}
			time.Sleep(watchPause)
			select {
			case <-changed:
			case <-time.After(transport.WatchHeartbeat):
			case <-ctx.Done():
			}
		}
	})
}
