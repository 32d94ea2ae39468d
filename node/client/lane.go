package client

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/pace"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// redialPause is how long calls to a server fail at once after a dial has failed.
const redialPause = 100 * time.Millisecond

// An event is a reply to a call, or its failure.
type event struct {
	from  identity.Member
	reply *pb.Reply
	err   error
}

// A call is one frame for one server. It yields at most two events: "accepted",
// unless its manner is patient, and a final one.
type call struct {
	frame  []byte
	manner transport.Manner
	events chan<- event
	// queued is set until the frame is taken to be written, and number after that.
	queued   *list.Element
	number   uint64
	accepted atomic.Bool
}

// A lane carries calls of one protocol to one server, pipelined on one stream that
// it opens when needed. It holds nothing for calls that have been cancelled, so a
// frozen server costs no memory.
type lane struct {
	client   *Client
	member   identity.Member
	protocol protocol.ID
	wake     chan struct{}

	mu      sync.Mutex
	queue   list.List
	sent    map[uint64]*call
	running bool
	stream  *transport.Stream
	// written and answered count the stream's calls, cancelled ones included.
	written, answered uint64
	// manner is the last that the stream has carried.
	manner    transport.Manner
	dialErr   error
	dialAfter time.Time
}

func newLane(c *Client, m identity.Member, id protocol.ID) *lane {
	return &lane{client: c, member: m, protocol: id, wake: make(chan struct{}, 1), sent: map[uint64]*call{}}
}

// send starts a call. The channel must have room for both of its events.
func (l *lane) send(frame []byte, manner transport.Manner, events chan<- event) *call {
	c := &call{frame: frame, manner: manner, events: events}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.running {
		if time.Now().Before(l.dialAfter) {
			events <- event{from: l.member, err: l.dialErr}
			return c
		}
		l.running = l.client.spawn(l.run)
	}
	c.queued = l.queue.PushBack(c)
	select {
	case l.wake <- struct{}{}:
	default:
	}
	return c
}

func (l *lane) cancel(c *call) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.queued != nil {
		l.queue.Remove(c.queued)
		c.queued = nil
	} else if l.sent[c.number] == c {
		delete(l.sent, c.number)
	}
}

func (l *lane) connected() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stream != nil
}

func (l *lane) backlog() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.sent) + l.queue.Len()
}

func (l *lane) run() {
	c := l.client
	s, err := c.book.Open(c.ctx, l.member, l.protocol, c.hello)
	if err != nil {
		l.fail(err, redialPause)
		return
	}
	l.mu.Lock()
	l.stream, l.written, l.answered, l.manner = s, 0, 0, 0
	l.mu.Unlock()
	var writer sync.WaitGroup
	ended := make(chan struct{})
	writer.Go(func() {
		defer s.Abort()
		l.write(s, ended)
	})
	err = l.read(s)
	close(ended)
	s.Abort()
	s.DropIfSilent(err)
	writer.Wait()
	l.fail(transport.Explain(err), 0)
}

// fail ends every call, and lets the next one open a new stream after a pause.
func (l *lane) fail(err error, pause time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running, l.stream, l.dialErr, l.dialAfter = false, nil, err, time.Now().Add(pause)
	for l.queue.Len() > 0 {
		l.pop().events <- event{from: l.member, err: err}
	}
	for _, c := range l.sent {
		c.events <- event{from: l.member, err: err}
	}
	clear(l.sent)
}

func (l *lane) pop() *call {
	c, _ := l.queue.Remove(l.queue.Front()).(*call)
	c.queued = nil
	return c
}

func (l *lane) write(s *transport.Stream, ended <-chan struct{}) {
	for {
		if frames, more := l.take(s); len(frames) > 0 {
			if err := s.Send(frames...); err != nil {
				s.DropIfSilent(err)
				return
			}
			if more {
				continue
			}
		}
		select {
		case <-l.wake:
			pace.Gather(l.backlog())
		case <-ended:
			return
		}
	}
}

// take numbers some queued calls and returns their frames. It leaves the rest of a
// long queue where cancelling can still reach it.
func (l *lane) take(s *transport.Stream) (frames [][]byte, more bool) {
	const enough = 64 << 10
	l.mu.Lock()
	defer l.mu.Unlock()
	select {
	case <-l.wake:
	default:
	}
	wasIdle, size := l.written == l.answered, 0
	for size < enough && l.queue.Len() > 0 {
		c := l.pop()
		if c.manner != l.manner {
			l.manner, frames = c.manner, append(frames, c.manner.Frame())
		}
		l.written++
		c.number, l.sent[l.written] = l.written, c
		frames, size = append(frames, c.frame), size+len(c.frame)
	}
	if size >= enough { // The server cannot answer while it is still receiving.
		_ = s.SetReadDeadline(time.Now().Add(transport.FrameTimeout + transport.SilenceTimeout))
	} else if wasIdle && len(frames) > 0 {
		_ = s.SetReadDeadline(time.Now().Add(transport.SilenceTimeout))
	}
	return frames, l.queue.Len() > 0
}

func (l *lane) read(s *transport.Stream) error {
	for {
		size, err := s.NextSize(transport.MaxReply)
		if err != nil {
			return err
		}
		frame, err := s.Body(size)
		if err != nil {
			return err
		}
		number, reply, err := replica.ParseReply(frame)
		if err == nil {
			err = l.dispatch(s, number, reply)
		}
		if err != nil {
			return err
		}
	}
}

func (l *lane) dispatch(s *transport.Stream, number uint64, reply *pb.Reply) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.answered == l.written {
		return errors.New("it sent a reply that nothing had asked for")
	}
	c, final := l.sent[number], reply.GetAccepted() == nil
	if final {
		l.answered++
		delete(l.sent, number)
	}
	if c != nil && (final || !c.accepted.Swap(true) && c.manner&transport.Patient == 0) {
		e := event{from: l.member, reply: reply}
		if refusal := protocols.RefusalIn(reply); refusal != nil {
			e.err = refusal
		}
		c.events <- e
	}
	if l.answered == l.written {
		_ = s.SetReadDeadline(time.Time{})
	} else if !s.Buffered() {
		_ = s.SetReadDeadline(time.Now().Add(transport.SilenceTimeout))
	}
	return nil
}

// once makes one call, and returns its first reply.
func (l *lane) once(ctx context.Context, frame []byte) (*pb.Reply, error) {
	events := make(chan event, 2)
	defer l.cancel(l.send(frame, 0, events))
	select {
	case e := <-events:
		return e.reply, e.err
	case <-ctx.Done():
		return nil, transport.Explain(context.DeadlineExceeded)
	case <-l.client.ctx.Done():
		return nil, ErrClosed
	}
}
