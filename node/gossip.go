package node

import (
	"context"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/gologshim"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/pb"
)

// maxGossip is the largest gossip frame, in bytes.
const maxGossip = 64 << 10

// gossip spreads members' addresses and progress by gossipsub, which also reaches members that
// cannot reach each other. Both go by streams as well, so nothing depends on it. It is nil if it is
// switched off.
type gossip struct {
	node  *Node
	topic *pubsub.Topic
}

func (n *Node) memberOf(id peer.ID) (identity.Member, bool) {
	key, err := identity.PublicKeyOf(id)
	m, isMember := n.committee.Member(key)
	return m, err == nil && isMember
}

func (n *Node) isMember(id peer.ID) bool {
	_, isMember := n.memberOf(id)
	return isMember
}

// membersOnly is the host as gossipsub sees it: others' streams never reach it.
type membersOnly struct {
	host.Host
	node *Node
}

func (h membersOnly) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		if h.node.isMember(s.Conn().RemotePeer()) {
			handler(s)
		} else {
			_ = s.Reset()
		}
	})
}

// Add and Contains make it gossipsub's blacklist too.
func (membersOnly) Add(peer.ID) bool           { return false }
func (h membersOnly) Contains(id peer.ID) bool { return !h.node.isMember(id) }

func newGossip(n *Node) (*gossip, error) {
	g, name, h := &gossip{node: n}, "/bdso/gossip/1/"+n.cluster.ID().String(), membersOnly{n.host, n}
	router, err := pubsub.NewGossipSub(n.ctx, h,
		pubsub.WithMessageSignaturePolicy(pubsub.StrictSign), pubsub.WithBlacklist(h), pubsub.WithMaxMessageSize(maxGossip),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(name)),
		pubsub.WithLogger(gologshim.Logger("pubsub")))
	if err != nil {
		return nil, err
	}
	if err := router.RegisterTopicValidator(name, g.take, pubsub.WithValidatorInline(true)); err != nil {
		return nil, err
	}
	if g.topic, err = router.Join(name); err != nil {
		return nil, err
	}
	_, err = g.topic.Relay() // The validator sees each message, so there is nothing else to read.
	return g, err
}

// take uses a message, and says whether to pass it on.
func (g *gossip) take(_ context.Context, _ peer.ID, message *pubsub.Message) bool {
	n := g.node
	author, isMember := n.memberOf(message.GetFrom())
	if !isMember {
		return false
	}
	m, err := transport.ParseGossip(n.committee, author, message.GetData())
	if err != nil {
		return false
	}
	if err := n.book.Learn(m.GetRecord()); err != nil {
		return false
	}
	if author != n.self {
		n.standing.report(author, m.GetDelivered())
	}
	return true
}

func (g *gossip) publish(m *pb.Gossip) {
	if g != nil {
		_ = g.topic.Publish(g.node.ctx, pb.Marshal(m))
	}
}
