package links

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// minRedial and maxRedial bound the pause between dials of a member.
const (
	minRedial = 50 * time.Millisecond
	maxRedial = time.Second
)

// A link is one service's traffic with one other member.
type link struct {
	mesh    *Mesh
	service *Service
	member  identity.Member

	// outboxes and incoming are indexed by channel.
	outboxes []*transport.Outbox
	up       atomic.Bool
	wake     chan struct{}

	mu       sync.Mutex
	incoming []*transport.Stream
	warned   time.Time
	twins    twins
}

func newLink(mesh *Mesh, service *Service, member identity.Member) *link {
	l := &link{mesh: mesh, service: service, member: member, wake: make(chan struct{}, 1)}
	for _, c := range service.spec.Channels {
		l.outboxes = append(l.outboxes, transport.NewOutbox(c.Outbox))
	}
	l.incoming = make([]*transport.Stream, len(l.outboxes))
	return l
}

// String names the link in the log.
func (l *link) String() string { return l.mesh.Me.NameOf(l.member) + l.service.spec.Purpose }

// hurry cuts the pause before the next dial short.
func (l *link) hurry() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// run connects again and again, for as long as the server runs.
func (l *link) run() {
	ctx := l.mesh.Tasks.Context()
	pause := minRedial
	var reported string
	for {
		began := time.Now()
		wasUp, err := l.connect(ctx)
		if ctx.Err() != nil {
			return
		}
		if wasUp && time.Since(began) > maxRedial {
			pause = minRedial
		}
		err = transport.Explain(err)
		if wasUp || err.Error() != reported {
			reported = err.Error()
			l.logFailure(err)
		}
		select {
		case <-time.After(pause):
		case <-l.wake:
			time.Sleep(minRedial / 5) // A peer that connects and fails at once must not make this spin.
		case <-ctx.Done():
			return
		}
		pause = min(2*pause, maxRedial)
	}
}

func (l *link) logFailure(err error) {
	if l.service.spec.Quiet {
		return
	}
	logf := log.Infof
	if refusal, ok := errors.AsType[*protocols.Refusal](err); ok && !refusal.Temporary() {
		logf = log.Warnf
	}
	logf("%s: cannot reach %s: %v", l.mesh.Me.Name(), l, err)
}

// connect opens a stream for each channel, and sends on them until one fails.
func (l *link) connect(ctx context.Context) (wasUp bool, err error) {
	spec := l.service.spec
	hello := transport.MemberHello(l.mesh.Me.Cluster.ID(), l.mesh.Me.Cluster.Epoch(), l.mesh.Process)
	var streams []*transport.Stream
	for _, c := range spec.Channels {
		s, err := l.mesh.Addresses.Open(ctx, l.member, c.Protocol, hello)
		if err != nil {
			return false, err
		}
		defer s.Abort()
		streams = append(streams, s)
		if s.Twinned {
			l.mu.Lock()
			l.twins.told = time.Now()
			l.mu.Unlock()
		}
	}
	if !spec.Quiet {
		log.Infof("%s: connected to %s", l.mesh.Me.Name(), l)
	}
	group, ctx := errgroup.WithContext(ctx)
	for channel, s := range streams {
		outbox := l.outboxes[channel]
		defer outbox.Take() // What is left would be stale by the next connection.
		context.AfterFunc(ctx, s.Abort)
		group.Go(func() error { return outbox.Pump(ctx, func() {}, s.Send) })
		if spec.Channels[channel].Heartbeat {
			group.Go(func() error { return awaitHeartbeats(s) })
		}
	}
	l.up.Store(true)
	defer l.up.Store(false)
	l.service.listener.Connected(l.member)
	return true, group.Wait()
}

// awaitHeartbeats reads the empty frames with which a member answers. When they stop, the connection is closed, so
// that the next is a new one.
func awaitHeartbeats(s *transport.Stream) error {
	for {
		if _, err := s.Receive(0, transport.SilenceTimeout); err != nil {
			s.DropIfSilent(err)
			return err
		}
	}
}
