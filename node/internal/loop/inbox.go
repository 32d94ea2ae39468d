package loop

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/bdso-project/bdso/identity"
)

const (
	// minMessageCost is the least that a message counts for, which bounds how many can wait.
	minMessageCost = 32 << 10
	// maxChanges is how many calls of [Loop.Do] may wait.
	maxChanges = 1024
)

// An inbox is what waits for the loop. Clients and each member have room of their own, so none can crowd out another.
type inbox[M Message] struct {
	ctx      context.Context
	messages chan received[M]
	// shares bounds each member's part of messages to shareSize.
	shares    []*semaphore.Weighted
	shareSize int
	writes    chan *Write
	changes   chan func()
	// connected is a set, so that a member cannot grow a queue by reconnecting. reconnected says that it has changed.
	connected   atomic.Uint64
	reconnected chan struct{}
}

type received[M Message] struct {
	from    identity.Member
	message M
	cost    int64
}

func (in *inbox[M]) init(ctx context.Context, c Config[M]) {
	in.ctx = ctx
	in.messages = make(chan received[M], c.Members*c.MemberBytes/minMessageCost)
	in.shareSize = c.MemberBytes
	for range c.Members {
		in.shares = append(in.shares, semaphore.NewWeighted(int64(c.MemberBytes)))
	}
	in.writes = make(chan *Write, c.Writes)
	in.changes = make(chan func(), maxChanges)
	in.reconnected = make(chan struct{}, 1)
}

func (in *inbox[M]) costOf(bytes int) int64 {
	return int64(min(max(bytes, minMessageCost), in.shareSize))
}

func (in *inbox[M]) takeConnected() identity.MemberSet {
	return identity.MemberSet(in.connected.Swap(0))
}

func post[T any](ctx context.Context, queue chan<- T, item T) error {
	select {
	case queue <- item:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Receive waits until a member has room for a frame of some size, and then calls read for the message in it. So the
// member's stream is held back, and signatures are checked off the loop. It returns read's error, or the context's.
func (l *Loop[M]) Receive(from identity.Member, size int, read func() (M, error)) error {
	in := &l.inbox
	share := in.shares[from]
	cost := in.costOf(size)
	if err := share.Acquire(in.ctx, cost); err != nil {
		return err
	}
	message, err := read()
	if err != nil {
		share.Release(cost)
		return err
	}
	if decoded := in.costOf(message.Cost()); decoded > cost {
		share.Release(cost) // Two streams that each held a part could wait for each other.
		cost = decoded
		if err := share.Acquire(in.ctx, cost); err != nil {
			return err
		}
	}
	return post(in.ctx, in.messages, received[M]{from, message, cost})
}

// Connected says that a member can be sent to again. It never waits.
func (l *Loop[M]) Connected(member identity.Member) {
	l.inbox.connected.Or(uint64(member.Set()))
	l.Wake()
}

// Wake makes the loop take a turn. It never waits.
func (l *Loop[M]) Wake() {
	select {
	case l.inbox.reconnected <- struct{}{}:
	default:
	}
}

// Submit queues a write. It waits while [Config.Writes] are queued.
func (l *Loop[M]) Submit(w *Write) {
	if post(l.inbox.ctx, l.inbox.writes, w) != nil {
		w.Taken()
	}
}

// Forget says that a stream has ended. Its requests go on, but their answers are dropped.
func (l *Loop[M]) Forget(s *Stream) {
	_ = post(l.inbox.ctx, l.inbox.writes, &Write{Stream: s}) // It must not overtake the stream's writes.
}

// Do queues a change to the rules. The loop's goroutine makes it, and syncs in the same turn.
func (l *Loop[M]) Do(ctx context.Context, change func()) error {
	return post(ctx, l.inbox.changes, change)
}
