package transport

import (
	"context"
	"sync"
	"time"
)

// frameOverhead is what a queued frame counts besides its bytes.
const frameOverhead = 48

// An Outbox is a bounded queue of frames for one stream, so that whoever makes
// them never waits for a peer.
type Outbox struct {
	limit int
	wake  chan struct{}

	mu     sync.Mutex
	frames [][]byte
	size   int
	// later, unless it is nil, sends the frames at dueAt.
	later *time.Timer
	dueAt time.Time
}

// NewOutbox returns an outbox that takes frames until it holds limit bytes.
func NewOutbox(limit int) *Outbox { return &Outbox{limit: limit, wake: make(chan struct{}, 1)} }

// Push queues a frame, or reports that the outbox is full.
func (o *Outbox) Push(frame []byte) bool { return o.PushWithin(frame, 0) }

// PushWithin is like Push for a frame that may wait some time for another to go with.
func (o *Outbox) PushWithin(frame []byte, wait time.Duration) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.size >= o.limit {
		return false
	}
	o.frames = append(o.frames, frame)
	o.size += len(frame) + frameOverhead
	if wait == 0 || o.size > o.limit/8 {
		o.Hurry()
		return true
	}
	if dueAt := time.Now().Add(wait); o.later == nil || dueAt.Before(o.dueAt) {
		o.stopTimer()
		o.later = time.AfterFunc(wait, o.Hurry)
		o.dueAt = dueAt
	}
	return true
}

func (o *Outbox) stopTimer() {
	if o.later != nil {
		o.later.Stop()
		o.later = nil
	}
}

// Hurry sends the frames that have been waiting for company.
func (o *Outbox) Hurry() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// Take empties the outbox.
func (o *Outbox) Take() [][]byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	frames := o.frames
	o.frames = nil
	o.size = 0
	o.stopTimer()
	select {
	case <-o.wake:
	default:
	}
	return frames
}

// Pump passes the queued frames to send until that fails or the context ends. It calls
// gather whenever frames arrive, before it takes them.
func (o *Outbox) Pump(ctx context.Context, gather func(), send func(frames ...[]byte) error) error {
	for {
		if frames := o.Take(); len(frames) > 0 {
			if err := send(frames...); err != nil {
				return err
			}
		}
		select {
		case <-o.wake:
			gather()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
