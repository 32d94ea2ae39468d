package node

import (
	"context"
	"errors"
	"time"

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

	// These belong to the loop.
	requests map[protocols.Digest]struct{}
	waiting  int
}

// reply queues a reply. It never waits: a client that reads nothing loses its stream.
func (c call) reply(reply *pb.Reply) {
	if c.writer.node.metrics.count(reply); reply.GetStored() != nil {
		c.writer.node.metrics.latency.Observe(time.Since(c.arrived).Seconds())
	}
	if reply = c.writer.node.lies.reply(nil, reply); reply != nil {
		reply.Call = c.number
		if !c.writer.outbox.Push(pb.Marshal(reply)) {
			c.writer.cancel()
		}
	}
}

func (c *clients) serveWrites(s *transport.Stream) {
	c.serveCalls(s, c.checkRequest)
}

// A checker takes a frame. It fills in the event for the loop, or else replies and returns false.
type checker func(frame []byte, e *clientEvent) (forLoop bool)

// serveCalls reads frames whose replies come later, and in any order.
func (c *clients) serveCalls(s *transport.Stream, check checker) {
	c.admit(s, func(s session) {
		ctx, cancel := context.WithCancel(c.ctx)
		defer cancel()
		context.AfterFunc(ctx, s.Abort)
		w := &writer{session: s, node: c.Node, outbox: transport.NewOutbox(clientOutbox), cancel: cancel, requests: map[protocols.Digest]struct{}{}}
		c.spawn(func() {
			defer cancel()
			_ = w.outbox.Pump(ctx, c.lies.sender(s.Stream))
		})
		for number := uint64(1); c.takeCall(call{writer: w, number: number}, check) == nil; {
			number++
		}
		c.submit(clientEvent{call: call{writer: w}})
	})
}

// takeCall reads and checks one frame, and passes it to the loop or answers it.
func (c *clients) takeCall(call call, check checker) error {
	s := call.writer.session
	size, err := s.next(protocols.MaxRequestSize)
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
	if !c.buffers.Take(s.account, size) {
		call.reply(protocols.Refuse(protocols.Overloaded, "too many bytes are in transit").Reply())
		return s.Skip(size)
	}
	data, err := s.Body(size)
	if e := (clientEvent{call: call, account: s.account, size: size}); err == nil && c.lies.receive(call) && check(data, &e) {
		c.submit(e) // The loop returns the bytes to the quota.
		return nil
	}
	c.buffers.Return(s.account, size)
	return err
}

func (c *clients) checkRequest(frame []byte, e *clientEvent) bool {
	var err error
	switch e.request, err = protocols.VerifyRequest(c.cluster.ID(), frame); {
	case err != nil:
		e.call.reply(protocols.Refuse(protocols.Invalid, err.Error()).Reply())
	case e.request.Request().Kind == protocols.KindOrder && e.request.Request().Leg == nil && c.ordering != nil:
		c.ordering.submit(e.call, e.request.Request())
	default:
		return true
	}
	return false
}

func (c *clients) submit(e clientEvent) {
	select {
	case c.loop.fromClients <- e:
	case <-c.ctx.Done():
	}
}
