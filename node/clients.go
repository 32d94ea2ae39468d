package node

import (
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/quota"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// clients is the server's side of the client protocols. All that clients can use
// up is counted here, apart from what members use.
type clients struct {
	*Node
	conns   clientConns
	streams *quota.Quota
	buffers *quota.Quota
}

func newClients(n *Node) *clients {
	return &clients{Node: n, streams: quota.New(streamsPerKey, streamsInAll), buffers: quota.New(bufferPerKey, bufferInAll)}
}

// A session is a client's stream, once it has proved which key it speaks for.
type session struct {
	*transport.Stream
	caller identity.PublicKey
	// account is whose share of the quotas the session uses. Keys cost nothing to
	// make, so all that have no access share one.
	account identity.PublicKey
}

// admit reads a client's greeting and runs serve, unless the caller is over its quota. Any key
// gets this far: it may be a party or a carrier that has a promise in place of a right.
func (c *clients) admit(s *transport.Stream, serve func(session)) {
	hello, refusal := s.ReadHello(c.cluster.ID())
	session := session{Stream: s}
	if refusal == nil {
		session.caller, refusal = transport.Caller(c.cluster.ID(), hello, s.Conn().RemotePeer())
	}
	if refusal != nil {
		s.Dismiss(refusal)
		return
	}
	if _, carries := c.committee.Member(session.caller); carries || c.access.AllowsSome(session.caller, configs.AllRights()...) {
		c.recognise(&session)
	}
	if !c.streams.Take(session.account, 1) {
		s.Dismiss(protocols.Refuse(protocols.Overloaded, "too many streams are open"))
		return
	}
	defer c.streams.Return(session.account, 1)
	if s.Welcome() == nil {
		serve(session)
	}
}

// recognise gives a session's key a share of the quotas to itself.
func (c *clients) recognise(s *session) {
	if s.account != s.caller {
		s.account = s.caller
		c.conns.assign(s.Conn(), s.account)
	}
}

// next waits for the session's next frame, and returns its size.
func (s session) next(limit int) (int, error) {
	if !s.Buffered() {
		_ = s.SetReadDeadline(time.Now().Add(clientIdle))
	}
	return s.NextSize(limit)
}
