package node

import (
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// accept serves a protocol that only members may speak. Who one is comes from the
// connection's authenticated peer ID, never from a message.
func (n *Node) accept(id protocol.ID, serve func(from identity.Member, s *transport.Stream)) {
	n.handle(id, func(s *transport.Stream) {
		_, refusal := s.ReadHello(n.cluster.ID())
		member, isMember := n.memberAt(s.Conn())
		if refusal == nil && !isMember {
			refusal = protocols.Refuse(protocols.Denied, "only members may speak the server protocols")
		}
		if refusal != nil {
			s.Dismiss(refusal)
			return
		}
		serve(member, s)
	})
}

// serve reads one channel from the link's member.
func (l *link) serve(s *transport.Stream, channel int) {
	l.replace(channel, s)
	for err := s.Welcome(); err == nil; {
		err = l.receive(s, channel)
	}
}

// memberAt returns the other member at the far end of a connection, if it is one.
func (n *Node) memberAt(conn network.Conn) (identity.Member, bool) {
	m, isMember := n.memberOf(conn.RemotePeer())
	return m, isMember && m != n.self
}

// replace keeps one incoming stream for each channel: the latest.
func (l *link) replace(channel int, s *transport.Stream) {
	l.mu.Lock()
	previous := l.incoming[channel]
	l.incoming[channel] = s
	l.mu.Unlock()
	if previous != nil {
		previous.Abort()
	}
}

func (l *link) receive(s *transport.Stream, channel int) error {
	size, err := s.NextSize(l.service.channels[channel].maxFrame)
	if errors.Is(err, transport.ErrTooLarge) {
		l.complain(err)
	}
	if err == nil {
		err = l.service.receive(l, s, channel, size)
	}
	if err == nil && l.service.heartbeat(channel) {
		err = s.Send(nil)
	}
	return err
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
