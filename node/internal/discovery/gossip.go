package discovery

import (
	"context"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/gologshim"

	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/transport"
)

// Gossipsub spreads members' addresses and progress, and also reaches members that cannot reach each other. Both go
// by streams as well, so nothing depends on it.

// maxGossip is the largest gossip frame, in bytes.
const maxGossip = 64 << 10

func (s *Service) joinGossip() error {
	name := "/bdso/gossip/1/" + s.Me.Committee().Domain().String()
	h := membersOnly{s.Host, s.Me}
	router, err := pubsub.NewGossipSub(s.Tasks.Context(), h,
		pubsub.WithMessageSignaturePolicy(pubsub.StrictSign),
		pubsub.WithBlacklist(h),
		pubsub.WithMaxMessageSize(maxGossip),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(name)),
		pubsub.WithLogger(gologshim.Logger("pubsub")))
	if err != nil {
		return err
	}
	if err := router.RegisterTopicValidator(name, s.takeGossip, pubsub.WithValidatorInline(true)); err != nil {
		return err
	}
	s.topic, err = router.Join(name)
	if err != nil {
		return err
	}
	_, err = s.topic.Relay() // The validator sees each message, so there is nothing else to read.
	return err
}

// takeGossip uses a message, and says whether to pass it on.
func (s *Service) takeGossip(_ context.Context, _ peer.ID, message *pubsub.Message) bool {
	author, isMember := s.Me.MemberOf(message.GetFrom())
	if !isMember {
		return false
	}
	m, err := transport.ParseGossip(s.Me.Committee(), author, message.GetData())
	if err != nil {
		return false
	}
	if err := s.Addresses.Learn(m.GetRecord()); err != nil {
		return false
	}
	if author != s.Me.Self {
		s.Lag.Report(author, m.GetDelivered())
	}
	return true
}

// membersOnly is the host as gossipsub sees it: others' streams never reach it. It is gossipsub's blacklist too.
type membersOnly struct {
	host.Host
	me membership.Membership
}

func (h membersOnly) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		if h.Contains(s.Conn().RemotePeer()) {
			_ = s.Reset()
			return
		}
		handler(s)
	})
}

// Add is [pubsub.Blacklist]. The list is fixed.
func (membersOnly) Add(peer.ID) bool { return false }

// Contains is [pubsub.Blacklist].
func (h membersOnly) Contains(id peer.ID) bool {
	_, isMember := h.me.MemberOf(id)
	return !isMember
}
