package transport

import (
	"context"
	"sync"
	"time"
)

const (
	// frameOverhead is what a queued frame counts besides its bytes.
	frameOverhead = 48
	// longestLater is how long a frame that is not urgent may wait.
	longestLater = 50 * time.Millisecond
)

// An Outbox is a bounded queue of frames for one stream, so that whoever makes
// them never waits for a peer.
type Outbox struct {
	limit int
	wake  chan struct{}

	mu     sync.Mutex
	frames [][]byte
	size   int
	later  *time.Timer
}

// NewOutbox returns an outbox that takes frames until it holds limit bytes.
func NewOutbox(limit int) *Outbox { return &Outbox{limit: limit, wake: make(chan struct{}, 1)} }

// Push queues a frame, or reports that the outbox is full.
func (o *Outbox) Push(frame []byte) bool { return o.push(frame, true) }

// PushLater is like Push for a frame that may wait a little for another to go with.
func (o *Outbox) PushLater(frame []byte) bool { return o.push(frame, false) }

func (o *Outbox) push(frame []byte, urgent bool) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.size >= o.limit {
		return false
	}
	o.frames = append(o.frames, frame)
	o.size += len(frame) + frameOverhead
	switch {
	case urgent || o.size > o.limit/8:
		o.signal()
	case o.later == nil:
		o.later = time.AfterFunc(longestLater, func() {
			o.mu.Lock()
			defer o.mu.Unlock()
			o.later = nil
			if len(o.frames) > 0 {
				o.signal()
			}
		})
	}
	return true
}

// Hurry sends the frames that have been waiting for company.
func (o *Outbox) Hurry() { o.signal() }

func (o *Outbox) signal() {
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
