package rounds

import (
	"cmp"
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

// RedialPause is how long calls to a server fail at once after a dial has failed.
const RedialPause = 100 * time.Millisecond

// An event is a reply to a call, or its failure.
type event struct {
	from  identity.Member
	reply *pb.Reply
	err   error
}

// A call is one frame for one server. It yields at most two events: "accepted",
// unless its flags say that it is patient, and a final one.
type call struct {
	frame  []byte
	flags  transport.WriteFlags
	events chan<- event
	// queued is set until the frame is taken to be written, and number after that.
	queued   *list.Element
	number   uint64
	accepted atomic.Bool
}

// A Lane carries calls of one protocol to one server, pipelined on one stream that
// it opens when needed. It holds nothing for calls that have been cancelled, so a
// frozen server costs no memory.
type Lane struct {
	servers  *Servers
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
	// flags are the last that the stream has carried.
	flags     transport.WriteFlags
	hurrying  bool
	dialErr   error
	dialAfter time.Time
	// sendingSince is when the server first said that a call is still arriving, or zero if it has answered since.
	sendingSince time.Time
}

func newLane(s *Servers, m identity.Member, id protocol.ID) *Lane {
	return &Lane{servers: s, member: m, protocol: id, wake: make(chan struct{}, 1), sent: map[uint64]*call{}}
}

// send starts a call. The channel must have room for both of its events.
func (l *Lane) send(frame []byte, flags transport.WriteFlags, events chan<- event) *call {
	c := &call{frame: frame, flags: flags, events: events}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.running {
		if time.Now().Before(l.dialAfter) {
			events <- event{from: l.member, err: l.dialErr}
			return c
		}
		l.running = true
		l.servers.Tasks.Go(l.run) // If the tasks have stopped, the caller sees that.
	}
	c.queued = l.queue.PushBack(c)
	l.signal()
	return c
}

func (l *Lane) signal() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// hurry tells the server that the calls which it has been sent are no longer [transport.Unhurried].
func (l *Lane) hurry() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hurrying = true
	l.signal()
}

func (l *Lane) cancel(c *call) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.queued != nil {
		l.queue.Remove(c.queued)
		c.queued = nil
	} else if l.sent[c.number] == c {
		delete(l.sent, c.number)
	}
}

// Connected reports whether the lane has its stream.
func (l *Lane) Connected() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stream != nil
}

// arriving returns how long the present reply has been arriving, or 0.
func (l *Lane) arriving() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stream == nil {
		return 0
	}
	return l.stream.Arriving()
}

func (l *Lane) backlog() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.sent) + l.queue.Len()
}

func (l *Lane) run() {
	s, err := l.servers.Open(l.servers.Tasks.Context(), l.member, l.protocol)
	if err != nil {
		l.fail(err, RedialPause)
		return
	}
	l.servers.reached.Store(true)
	s.OnSlowFrame(func(lasted time.Duration) { l.servers.link.note(l.member, lasted) })
	l.mu.Lock()
	l.stream = s
	l.sendingSince = time.Time{}
	l.written = 0
	l.answered = 0
	l.flags = 0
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
func (l *Lane) fail(err error, pause time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running = false
	l.stream = nil
	l.dialErr = err
	l.dialAfter = time.Now().Add(pause)
	for l.queue.Len() > 0 {
		l.pop().events <- event{from: l.member, err: err}
	}
	for _, c := range l.sent {
		c.events <- event{from: l.member, err: err}
	}
	clear(l.sent)
}

func (l *Lane) pop() *call {
	c, _ := l.queue.Remove(l.queue.Front()).(*call)
	c.queued = nil
	return c
}

func (l *Lane) write(s *transport.Stream, ended <-chan struct{}) {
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
func (l *Lane) take(s *transport.Stream) (frames [][]byte, more bool) {
	const enough = 64 << 10
	l.mu.Lock()
	defer l.mu.Unlock()
	select {
	case <-l.wake:
	default:
	}
	wasIdle := l.written == l.answered
	size := 0
	for size < enough && l.queue.Len() > 0 {
		c := l.pop()
		if c.flags != l.flags {
			l.flags = c.flags
			frames = append(frames, c.flags.Frame())
		}
		l.written++
		c.number = l.written
		l.sent[l.written] = c
		frames = append(frames, c.frame)
		size += len(c.frame)
	}
	if l.hurrying && l.flags&transport.Unhurried != 0 {
		l.flags &^= transport.Unhurried
		frames = append(frames, l.flags.Frame())
	}
	l.hurrying = l.hurrying && l.queue.Len() > 0
	if size >= enough { // A server of release cea8ec8 says nothing while it is still receiving.
		s.Expect(3 * transport.SilenceTimeout)
	} else if wasIdle && size > 0 {
		s.Expect(transport.SilenceTimeout)
	}
	return frames, l.queue.Len() > 0
}

func (l *Lane) read(s *transport.Stream) error {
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

func (l *Lane) dispatch(s *transport.Stream, number uint64, reply *pb.Reply) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.answered == l.written {
		return errors.New("it sent a reply that nothing had asked for")
	}
	if number != transport.StillArriving {
		l.sendingSince = time.Time{}
	} else {
		l.sendingSince = cmp.Or(l.sendingSince, time.Now())
		l.servers.link.note(l.member, transport.SlowFrame+time.Since(l.sendingSince))
	}
	c := l.sent[number]
	final := reply.GetAccepted() == nil
	if final {
		l.answered++
		delete(l.sent, number)
	}
	if c != nil && (final || !c.accepted.Swap(true) && c.flags&transport.Patient == 0) {
		e := event{from: l.member, reply: reply}
		if refusal := protocols.RefusalIn(reply); refusal != nil {
			e.err = refusal
		}
		c.events <- e
	}
	if l.answered == l.written {
		s.Expect(0)
	} else if !s.Buffered() {
		s.Expect(transport.SilenceTimeout)
	}
	return nil
}

// Once makes one call, and returns its first reply.
func (l *Lane) Once(ctx context.Context, frame []byte) (*pb.Reply, error) {
	events := make(chan event, 2)
	defer l.cancel(l.send(frame, 0, events))
	select {
	case e := <-events:
		return e.reply, e.err
	case <-ctx.Done():
		return nil, transport.Explain(context.DeadlineExceeded)
	case <-l.servers.Tasks.Context().Done():
		return nil, ErrClosed
	}
}
