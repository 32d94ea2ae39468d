// Package clients is a server's side of the client protocols: their connections, streams and quotas. All that
// clients can use up is counted here, apart from what members use.
package clients

import (
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/changes"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/metrics"
	"github.com/bdso-project/bdso/node/internal/quota"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Backend is what clients' calls go to, once they are read and charged for.
type Backend interface {
	// Submit takes a write whose request is verified. It may wait for room.
	Submit(w *loop.Write)
	// SubmitParcel takes a write that has no request yet, with a carrier's parcel that holds one. It returns the
	// carrier's key if the parcel proves that it is one.
	SubmitParcel(parcel []byte, w *loop.Write) (carrier identity.PublicKey)
	// Hurry says that writes which were unhurried no longer are. It may wait for room.
	Hurry()
	// Forget says that a stream of writes has ended.
	Forget(s *loop.Stream)
	// Answer answers a query from the synced state. A nil reply is not sent. An error means that a store is damaged.
	// It calls isWaiting, once, if the answer is held up by other servers.
	Answer(caller identity.PublicKey, query *pb.Query, isWaiting func()) (*pb.Reply, error)
}

// Config is what a server is made from.
type Config struct {
	Me      membership.Membership
	Host    host.Host
	Tasks   *tasks.Group
	Backend Backend
	// Access says which keys get a share of the quotas to themselves.
	Access protocols.Access
	// IsGuest says the same of a key that is no member's. It may be nil.
	IsGuest  func(identity.PublicKey) bool
	Metrics  *metrics.Metrics
	Changes  *changes.Feed
	DiskFull func() bool
}

// A Server serves clients until its tasks stop.
type Server struct {
	Config
	conns   conns
	streams *quota.Quota
	buffers *quota.Quota
}

// Serve gives the host its handlers. It must be called before the host listens.
func Serve(c Config) *Server {
	s := &Server{
		Config:  c,
		streams: quota.New(streamsPerKey, streamsInAll),
		buffers: quota.New(bufferPerKey, bufferInAll),
	}
	s.Handle(transport.WriteProtocol, s.serveWrites)
	s.Handle(transport.CarryProtocol, s.serveParcels)
	s.Handle(transport.ReadProtocol, s.serveReads)
	s.Handle(transport.WatchProtocol, s.serveWatch)
	c.Host.Network().Notify(&network.NotifyBundle{
		ConnectedF: func(_ network.Network, conn network.Conn) {
			if _, isOther := c.Me.OtherAt(conn); !isOther {
				s.conns.add(conn)
			}
		},
		DisconnectedF: func(_ network.Network, conn network.Conn) { s.conns.remove(conn) },
	})
	return s
}

// A Session is a client's stream, once it has proved which key it speaks for.
type Session struct {
	*transport.Stream
	Caller identity.PublicKey
	// account is whose share of the quotas the session uses. Keys cost nothing to make, so all that have no access
	// share the zero key's.
	account identity.PublicKey
}

// Handle serves a protocol to every caller that is within its quota. Any key gets this far: it may be a party or a
// carrier that has a promise in place of a right.
func (s *Server) Handle(id protocol.ID, serve func(*Session)) {
	transport.Handle(s.Host, s.Tasks, id, func(raw network.Stream) {
		stream := transport.Frame(raw)
		session, refusal := s.greet(stream)
		if refusal != nil {
			stream.Dismiss(refusal)
			return
		}
		hasRoom := s.streams.Take(session.account, 1)
		if !hasRoom {
			stream.Dismiss(protocols.Refuse(protocols.Overloaded, "too many streams are open"))
			return
		}
		defer s.streams.Return(session.account, 1)
		if err := stream.Welcome(); err == nil {
			serve(session)
		}
	})
}

func (s *Server) greet(stream *transport.Stream) (*Session, *protocols.Refusal) {
	cluster := s.Me.Cluster.ID()
	hello, refusal := stream.ReadHello(s.Me.Committee())
	if refusal != nil {
		return nil, refusal
	}
	caller, refusal := transport.Caller(cluster, hello, stream.Conn().RemotePeer())
	if refusal != nil {
		return nil, refusal
	}
	session := &Session{Stream: stream, Caller: caller}
	_, isMember := s.Me.Committee().Member(caller) // Members carry legs.
	if isMember || s.Access.AllowsSome(caller, configs.AllRights()...) || s.IsGuest != nil && s.IsGuest(caller) {
		s.recognise(session)
	}
	return session, nil
}

// recognise gives a session's key a share of the quotas to itself.
func (s *Server) recognise(session *Session) {
	if session.account != session.Caller {
		session.account = session.Caller
		s.conns.assign(session.Conn(), session.account)
	}
}

// next waits for the session's next frame, and returns its size.
func (s *Session) next(limit int) (int, error) {
	if !s.Buffered() {
		s.Allow(clientIdle)
	}
	return s.NextSize(limit)
}

func tooManyBytes() *pb.Reply {
	return protocols.Refuse(protocols.Overloaded, "too many bytes are in transit").Reply()
}

func invalid(err error) *pb.Reply { return protocols.Refuse(protocols.Invalid, err.Error()).Reply() }
