package node

import (
	"errors"
	"time"

	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// serveMember reads one channel from one member. Who that is comes from the
// connection's authenticated peer ID, never from a message.
func (n *Node) serveMember(s *transport.Stream, channel replica.Channel) {
	_, refusal := s.ReadHello(n.cluster.ID())
	l := n.linkTo(s.Conn())
	if refusal == nil && l == nil {
		refusal = protocols.Refuse(protocols.Denied, "only members may speak the server protocols")
	}
	if refusal != nil {
		s.Dismiss(refusal)
		return
	}
	l.replace(channel, s)
	for err := s.Welcome(); err == nil; {
		err = l.receive(s, channel)
	}
}

// replace keeps one incoming stream for each channel: the latest.
func (l *link) replace(channel replica.Channel, s *transport.Stream) {
	l.mu.Lock()
	previous := l.incoming[channel]
	l.incoming[channel] = s
	l.mu.Unlock()
	if previous != nil {
		previous.Abort()
	}
}

// receive passes one frame to the loop. Signatures are checked here, off the loop.
func (l *link) receive(s *transport.Stream, channel replica.Channel) error {
	size, err := s.NextSize(channel.MaxFrame())
	if errors.Is(err, transport.ErrTooLarge) {
		l.complain(err)
	}
	if err != nil {
		return err
	}
	e := memberEvent{link: l, cost: int64(max(size, minFrameCost))}
	if err := l.inbox.Acquire(l.node.ctx, e.cost); err != nil {
		return err
	}
	data, err := s.Body(size)
	if err == nil {
		if e.message, err = replica.Decode(l.node.committee, channel, data); err != nil {
			l.complain(err)
		}
	}
	if err != nil {
		l.inbox.Release(e.cost)
		return err
	}
	l.node.send(l.node.lies.hear(l.member, channel, data))
	l.deliver(e)
	if channel == replica.Progress {
		return s.Send(nil) // The heartbeat.
	}
	return nil
}

// complain logs a frame that no correct member sends, at most once a minute.
func (l *link) complain(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.warned) > time.Minute {
		l.warned = time.Now()
		log.Warnf("%s: %s sent a bad frame: %s", l.node.Name(), l.server.Name, protocols.Printable(err.Error()))
	}
}
