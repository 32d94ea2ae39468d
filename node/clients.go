package node

import (
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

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

// admit reads a client's greeting and runs serve, unless the caller is over its
// quota or lacks all of the rights (if any are given).
func (c *clients) admit(s *transport.Stream, rights []protocols.Right, serve func(session)) {
	hello, refusal := s.ReadHello(c.cluster.ID())
	session := session{Stream: s}
	if refusal == nil {
		session.caller, refusal = transport.Caller(c.cluster.ID(), hello, s.Conn().RemotePeer())
	}
	if refusal != nil {
		s.Dismiss(refusal)
		return
	}
	rules := c.access.current()
	if rules.AllowsSome(session.caller, configs.AllRights()...) {
		session.account = session.caller
		c.conns.trust(s.Conn())
	}
	switch {
	case len(rights) > 0 && c.lies == nil && !rules.AllowsSome(session.caller, rights...):
		s.Dismiss(protocols.Refuse(protocols.Denied, "no "+string(rights[0])+" access to anything"))
	case !c.streams.Take(session.account, 1):
		s.Dismiss(protocols.Refuse(protocols.Overloaded, "too many streams are open"))
	default:
		defer c.streams.Return(session.account, 1)
		if s.Welcome() == nil {
			serve(session)
		}
	}
}

// next waits for the session's next frame, and returns its size.
func (s session) next(limit int) (int, error) {
	if !s.Buffered() {
		_ = s.SetReadDeadline(time.Now().Add(clientIdle))
	}
	return s.NextSize(limit)
}

// clientConns bounds the connections of non-members. When it is full, the oldest
// that has shown no key with access makes room, so strangers cannot keep users out.
type clientConns struct {
	mu        sync.Mutex
	strangers []network.Conn
	trusted   map[network.Conn]struct{}
}

func (c *clientConns) add(conn network.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.strangers = append(c.strangers, conn)
	if len(c.strangers)+len(c.trusted) > transport.MaxClientConns {
		oldest := c.strangers[0]
		c.strangers = slices.Delete(c.strangers, 0, 1)
		go func() { _ = oldest.CloseWithError(network.ConnResourceLimitExceeded) }() // libp2p is calling: do not wait for it.
	}
}

func (c *clientConns) trust(conn network.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.Index(c.strangers, conn); i >= 0 {
		if c.trusted == nil {
			c.trusted = map[network.Conn]struct{}{}
		}
		c.strangers, c.trusted[conn] = slices.Delete(c.strangers, i, i+1), struct{}{}
	}
}

func (c *clientConns) remove(conn network.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.trusted, conn)
	c.strangers = slices.DeleteFunc(c.strangers, func(other network.Conn) bool { return other == conn })
}
