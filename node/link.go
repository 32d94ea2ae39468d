package node

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// A service is a group of channels between members, each a stream in either direction.
// One service's streams fail and stall without troubling another's.
type service struct {
	// name ends a log line about a member.
	name string
	// quiet keeps its links' comings and goings out of the log.
	quiet    bool
	channels []channel
	// links is indexed by member, and is nil at this server's own place.
	links []*link
	// heartbeat says whether each frame on a channel is answered with an empty one.
	heartbeat func(channel int) bool
	// connected is told when a member can be sent to again.
	connected func(*link)
	// receive takes a frame of the given size, which it has yet to read.
	receive func(l *link, s *transport.Stream, channel, size int) error
}

type channel struct {
	protocol         protocol.ID
	maxFrame, outbox int
}

// send queues a frame, or drops it for each member that is away or not keeping up.
func (s *service) send(to identity.MemberSet, channel int, frame []byte) {
	for m := range to.Members() {
		if int(m) < len(s.links) && s.links[m] != nil && s.links[m].up.Load() {
			s.links[m].outboxes[channel].Push(frame)
		}
	}
}

// A link is one service's traffic with one other member. It redials for as long as the
// server runs.
type link struct {
	node    *Node
	service *service
	member  identity.Member
	server  configs.Server

	outboxes []*transport.Outbox
	up       atomic.Bool
	wake     chan struct{}

	mu       sync.Mutex
	incoming []*transport.Stream
	warned   time.Time
}

// offer makes a service's links, and accepts its streams.
func (n *Node) offer(s *service) {
	s.links = make([]*link, n.committee.N())
	for m := range n.others().Members() {
		l := &link{node: n, service: s, member: m, server: n.cluster.Server(m), wake: make(chan struct{}, 1), incoming: make([]*transport.Stream, len(s.channels))}
		for _, c := range s.channels {
			l.outboxes = append(l.outboxes, transport.NewOutbox(c.outbox))
		}
		s.links[m], n.links = l, append(n.links, l)
	}
	for i, c := range s.channels {
		n.accept(c.protocol, func(from identity.Member, stream *transport.Stream) { s.links[from].serve(stream, i) })
	}
}

// hurry cuts the pause before the next dial short.
func (l *link) hurry() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *link) run() {
	pause, reported := minRedial, ""
	for {
		began := time.Now()
		wasUp, err := l.connect()
		if l.node.ctx.Err() != nil {
			return
		}
		if wasUp && time.Since(began) > maxRedial {
			pause = minRedial
		}
		err = transport.Explain(err)
		if !l.service.quiet && (wasUp || err.Error() != reported) {
			reported = err.Error()
			logf := log.Infof
			if refusal, ok := errors.AsType[*protocols.Refusal](err); ok && !refusal.Temporary() {
				logf = log.Warnf
			}
			logf("%s: cannot reach %s%s: %v", l.node.Name(), l.server.Name, l.service.name, err)
		}
		select {
		case <-time.After(pause):
		case <-l.wake:
			time.Sleep(minRedial / 5) // A peer that connects and fails at once must not make this spin.
		case <-l.node.ctx.Done():
			return
		}
		pause = min(2*pause, maxRedial)
	}
}

// connect opens a stream for each channel, and sends on them until one fails.
func (l *link) connect() (wasUp bool, err error) {
	n := l.node
	var streams []*transport.Stream
	for _, c := range l.service.channels {
		s, err := n.book.Open(n.ctx, l.member, c.protocol, transport.MemberHello(n.cluster.ID()))
		if err != nil {
			return false, err
		}
		defer s.Abort()
		streams = append(streams, s)
	}
	if !l.service.quiet {
		log.Infof("%s: connected to %s%s", n.Name(), l.server.Name, l.service.name)
	}
	group, ctx := errgroup.WithContext(n.ctx)
	for channel, s := range streams {
		context.AfterFunc(ctx, s.Abort)
		group.Go(func() error { return l.outboxes[channel].Pump(ctx, func() {}, s.Send) })
		defer l.outboxes[channel].Take()
		if l.service.heartbeat(channel) {
			group.Go(func() error { return awaitHeartbeats(s) })
		}
	}
	l.up.Store(true)
	defer l.up.Store(false)
	l.service.connected(l)
	return true, group.Wait()
}

// awaitHeartbeats reads the empty frame with which a member answers each report of
// progress. When they stop, the connection is closed, so that the next is a new one.
func awaitHeartbeats(s *transport.Stream) error {
	for {
		if _, err := s.Receive(0, transport.SilenceTimeout); err != nil {
			s.DropIfSilent(err)
			return err
		}
	}
}
