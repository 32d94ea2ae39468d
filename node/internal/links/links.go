// Package links keeps streams open between a server and every other member, and carries frames on them.
package links

import (
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

var log = logging.Logger("bdso/node")

// A Network is how one part of a server reaches its counterparts on the other members.
type Network interface {
	// Send queues frames. It never waits: it drops a frame for each member that is away or not keeping up.
	Send(frames ...Frame)
	// Listen says who gets what arrives. It is called once, before the host listens.
	Listen(Listener)
}

// A Listener takes what comes from the other members.
type Listener interface {
	// Connected is told when a member can be sent to again.
	Connected(member identity.Member)
	// Receive takes a frame. While it waits, that stream is not read. An error ends the stream.
	Receive(in Incoming) error
}

// A Frame is a message for some of the other members.
type Frame struct {
	To identity.MemberSet
	// Channel is an index into [Spec.Channels].
	Channel int
	Data    []byte
}

// Incoming is a frame of which only the size has been read, so that it takes no memory until there is room.
type Incoming struct {
	From          identity.Member
	Channel, Size int
	// Read returns the frame. It must be called once.
	Read func() ([]byte, error)
}

// A BadFrameError marks a frame that no correct member sends. A listener returns it to have that logged.
type BadFrameError struct{ Cause error }

func (e BadFrameError) Error() string { return e.Cause.Error() }

// A Spec describes a service.
type Spec struct {
	Channels []Channel
	// Purpose ends a log line about a member. Quiet keeps the links' comings and goings out of the log.
	Purpose string
	Quiet   bool
}

// A Channel is one kind of traffic, with a stream in each direction between any two members.
type Channel struct {
	Protocol protocol.ID
	// MaxFrame is the size of the largest frame, and Outbox how many bytes may wait to be sent to one member.
	MaxFrame, Outbox int
	// Heartbeat says that each frame is answered with an empty one, by which a dead connection is noticed.
	Heartbeat bool
}

// A Mesh is all of a server's links.
type Mesh struct {
	Me        membership.Membership
	Host      host.Host
	Addresses *transport.AddressBook
	Tasks     *tasks.Group

	// Process must be random.
	Process transport.Process

	links []*link
}

// A Service is a [Network] of real streams. They fail and stall without troubling another service's.
type Service struct {
	me       membership.Membership
	spec     Spec
	listener Listener
	// links is indexed by member, and is nil at this server's own place.
	links []*link
}

// Offer makes a service, and accepts its streams. It must be called before the host listens.
func (m *Mesh) Offer(spec Spec) *Service {
	s := &Service{me: m.Me, spec: spec, links: make([]*link, m.Me.Committee().N())}
	for member := range m.Me.Others().Members() {
		s.links[member] = newLink(m, s, member)
		m.links = append(m.links, s.links[member])
	}
	for channel, c := range spec.Channels {
		m.Accept(c.Protocol, func(from Greeter, stream *transport.Stream) {
			s.links[from.Member].serve(stream, channel, from.Process)
		})
	}
	return s
}

// A Greeter is who has opened a stream.
type Greeter struct {
	Member  identity.Member
	Process transport.Process
}

// Accept serves a protocol that only members may speak. Who one is comes from the connection's authenticated peer
// ID, never from a message.
func (m *Mesh) Accept(id protocol.ID, serve func(from Greeter, s *transport.Stream)) {
	transport.Handle(m.Host, m.Tasks, id, func(raw network.Stream) {
		s := transport.Frame(raw)
		hello, refusal := s.ReadHello(m.Me.Committee())
		if identity.Epoch(hello.GetEpoch()) > m.Me.Cluster.Epoch() {
			claimant := s.Conn().RemotePeer()
			m.Tasks.Go(func() { m.Addresses.AskStranger(m.Tasks.Context(), claimant) })
		}
		member, isOther := m.Me.OtherAt(s.Conn())
		if refusal == nil && !isOther {
			refusal = protocols.Refuse(protocols.Denied, "only members may speak the server protocols")
		}
		if refusal != nil {
			s.Dismiss(refusal)
			return
		}
		serve(Greeter{member, transport.Process(hello.GetProcess())}, s)
	})
}

// Start dials the other members, and goes on dialling until the tasks stop.
func (m *Mesh) Start() {
	m.Host.Network().Notify(&network.NotifyBundle{ConnectedF: m.onConnection})
	for _, l := range m.links {
		m.Tasks.Go(l.run)
	}
}

// onConnection dials a member at once if it has just shown that it is there.
func (m *Mesh) onConnection(_ network.Network, conn network.Conn) {
	member, isOther := m.Me.OtherAt(conn)
	for _, l := range m.links {
		if isOther && l.member == member {
			l.hurry()
		}
	}
}

// Arriving returns the members from which a slow frame is arriving, for any service: they all share one connection.
func (m *Mesh) Arriving() (members identity.MemberSet) {
	for _, l := range m.links {
		if l.isReceiving() {
			members = members.With(l.member)
		}
	}
	return members
}

// Listen is [Network].
func (s *Service) Listen(l Listener) { s.listener = l }

// Send is [Network].
func (s *Service) Send(frames ...Frame) {
	for _, f := range frames {
		for member := range f.To.Members() {
			if s.Reaches(member) {
				s.links[member].outboxes[f.Channel].Push(f.Data)
			}
		}
	}
}

// Reaches reports whether the streams to another member are open.
func (s *Service) Reaches(member identity.Member) bool {
	return int(member) < len(s.links) && s.links[member] != nil && s.links[member].up.Load()
}
