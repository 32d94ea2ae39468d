package node

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/bdso-project/bdso/node/internal/pace"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A writer is a client's stream of requests.
type writer struct {
	session
	node   *Node
	outbox *transport.Outbox
	// cancel ends the stream without waiting for the network.
	cancel context.CancelFunc
	// unanswered counts the calls that have had no final reply.
	unanswered atomic.Int64

	// These belong to the loop.
	requests map[protocols.Digest]struct{}
	waiting  int
}

func (w *writer) gather() { pace.Gather(int(w.unanswered.Load())) }

// reply queues a reply. It never waits: a client that reads nothing loses its stream.
func (c call) reply(reply *pb.Reply) {
	if c.writer.node.metrics.count(reply); reply.GetStored() != nil {
		c.writer.node.metrics.latency.Observe(time.Since(c.arrived).Seconds())
	}
	if reply.GetAccepted() == nil {
		c.writer.unanswered.Add(-1)
	}
	if reply = c.writer.node.lies.reply(nil, reply); reply != nil {
		push := c.writer.outbox.Push
		if reply.GetAccepted() != nil && c.manner&transport.Patient != 0 {
			push = c.writer.outbox.PushLater
		}
		if !push(protocols.EncodeReply(c.number, reply)) {
			c.writer.cancel()
		}
	}
}

func (c *clients) serveWrites(s *transport.Stream) { c.serveCalls(s, c.checkRequests) }

// A checker takes frames, each with its event. It passes each event to the loop, or else replies and
// calls [clients.release].
type checker func(frames [][]byte, events []clientEvent)

// An intake is the frames of one stream that have arrived together, and are not checked yet.
type intake struct {
	frames [][]byte
	events []clientEvent
	bytes  int
}

// serveCalls reads frames whose replies come later, and in any order.
func (c *clients) serveCalls(s *transport.Stream, check checker) {
	c.admit(s, func(s session) {
		ctx, cancel := context.WithCancel(c.ctx)
		defer cancel()
		context.AfterFunc(ctx, s.Abort)
		w := &writer{session: s, node: c.Node, outbox: transport.NewOutbox(clientOutbox), cancel: cancel, requests: map[protocols.Digest]struct{}{}}
		c.spawn(func() {
			defer cancel()
			_ = w.outbox.Pump(ctx, w.gather, c.lies.sender(s.Stream))
		})
		var in intake
		for last, open := (call{writer: w}), true; open; {
			open = c.takeFrame(&last, &in) == nil
			if !open || !s.Buffered() || len(in.frames) >= intakeFrames || in.bytes >= intakeBytes {
				check(in.frames, in.events)
				clear(in.frames)
				clear(in.events)
				if in = (intake{frames: in.frames[:0], events: in.events[:0]}); open && !s.Buffered() {
					w.gather()
				}
			}
		}
		c.submit(clientEvent{call: call{writer: w}})
	})
}

// takeFrame reads one frame: a manner for the calls that follow the last, or else the next call,
// which it puts in the intake or refuses.
func (c *clients) takeFrame(last *call, in *intake) error {
	s := last.writer.session
	size, err := s.next(protocols.MaxRequestSize)
	if err == nil && s.TakeManner(size, &last.manner) {
		return nil
	}
	last.number++
	call := *last
	call.writer.unanswered.Add(1)
	if call.arrived = time.Now(); errors.Is(err, transport.ErrTooLarge) {
		call.reply(protocols.Refuse(protocols.Invalid, err.Error()).Reply())
		s.Linger()
	}
	if err != nil {
		return err
	}
	if c.diskFull() {
		call.reply(protocols.Refuse(protocols.DiskFull, "its disk is full").Reply())
		return s.Skip(size)
	}
	e := clientEvent{call: call, account: s.account}
	charged := c.charge(&e, size+frameOverhead)
	if !charged {
		call.reply(tooManyBytes())
		return s.Skip(size)
	}
	data, err := s.Body(size)
	if err == nil && c.lies.receive(call) {
		in.frames, in.events, in.bytes = append(in.frames, data), append(in.events, e), in.bytes+size
	} else {
		c.release(e)
	}
	return err
}

func tooManyBytes() *pb.Reply {
	return protocols.Refuse(protocols.Overloaded, "too many bytes are in transit").Reply()
}

// charge raises what an event counts for against the quota to at least cost, if there is room.
func (c *clients) charge(e *clientEvent, cost int) bool {
	if cost <= e.size {
		return true
	}
	if !c.buffers.Take(e.account, cost-e.size) {
		return false
	}
	e.size = cost
	return true
}

// release returns all that an event was charged to the quota.
func (c *clients) release(e clientEvent) { c.buffers.Return(e.account, e.size) }

// chargeRequests charges for what each request will take once it is parsed, which can be forty times
// its size. It refuses those that there is no room for, and returns the rest.
func (c *clients) chargeRequests(frames [][]byte, events []clientEvent) ([][]byte, []clientEvent) {
	kept := 0
	for i, e := range events {
		charged := c.charge(&e, protocols.RequestCost(frames[i]))
		if !charged {
			e.call.reply(tooManyBytes())
			c.release(e)
			continue
		}
		frames[kept] = frames[i]
		events[kept] = e
		kept++
	}
	clear(frames[kept:])
	return frames[:kept], events[:kept]
}

func (c *clients) checkRequests(frames [][]byte, events []clientEvent) {
	frames, events = c.chargeRequests(frames, events)
	verified, errs := protocols.VerifyRequests(c.cluster.ID(), frames)
	for i, e := range events {
		switch r := verified[i].Request(); {
		case errs[i] != nil:
			e.call.reply(protocols.Refuse(protocols.Invalid, errs[i].Error()).Reply())
		case r.Kind == protocols.KindOrder && r.Leg == nil && c.ordering != nil:
			c.ordering.submit(e.call, r)
		default:
			e.request = verified[i]
			c.submit(e)
			continue
		}
		c.release(e)
	}
}

func (c *clients) submit(e clientEvent) {
	select {
	case c.loop.fromClients <- e:
	case <-c.ctx.Done():
	}
}
