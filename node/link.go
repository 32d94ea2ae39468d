package node

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A link is this server's traffic with one other member: a stream each way for
// each channel. It redials for as long as the server runs.
type link struct {
	node   *Node
	member identity.Member
	server configs.Server

	outboxes [replica.Channels]*transport.Outbox
	up       atomic.Bool
	wake     chan struct{}

	inbox    *semaphore.Weighted
	mu       sync.Mutex
	incoming [replica.Channels]*transport.Stream
	warned   time.Time
}

func newLink(n *Node, m identity.Member) *link {
	l := &link{node: n, member: m, server: n.cluster.Server(m), wake: make(chan struct{}, 1), inbox: semaphore.NewWeighted(memberInbox)}
	for channel := range l.outboxes {
		l.outboxes[channel] = transport.NewOutbox(memberOutbox)
	}
	return l
}

// push queues a frame, or drops it if the member is away or not keeping up.
func (l *link) push(channel replica.Channel, frame []byte) {
	if l.up.Load() {
		l.outboxes[channel].Push(frame)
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
		if err = transport.Explain(err); wasUp || err.Error() != reported {
			reported = err.Error()
			logf := log.Infof
			if refusal, ok := errors.AsType[*protocols.Refusal](err); ok && !refusal.Temporary() {
				logf = log.Warnf
			}
			logf("%s: cannot reach %s: %v", l.node.Name(), l.server.Name, err)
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
	var streams [replica.Channels]*transport.Stream
	for channel := range replica.Channels {
		s, err := transport.Open(n.ctx, n.host, l.server.Key.PeerID(), protocol.ID(channel.Protocol()), transport.MemberHello(n.cluster.ID()))
		if err != nil {
			return false, err
		}
		defer s.Abort()
		streams[channel] = s
	}
	log.Infof("%s: connected to %s", n.Name(), l.server.Name)
	group, ctx := errgroup.WithContext(n.ctx)
	for channel, s := range streams {
		context.AfterFunc(ctx, s.Abort)
		group.Go(func() error { return l.outboxes[channel].Pump(ctx, s.Send) })
		defer l.outboxes[channel].Take()
	}
	group.Go(func() error { return awaitHeartbeats(streams[replica.Progress]) })
	l.up.Store(true)
	defer l.up.Store(false)
	l.deliver(memberEvent{link: l})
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

func (l *link) deliver(e memberEvent) {
	select {
	case l.node.loop.fromMembers <- e:
	case <-l.node.ctx.Done():
	}
}
