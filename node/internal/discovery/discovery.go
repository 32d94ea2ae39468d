// Package discovery tells members and clients where a server is, and learns where the other members are.
package discovery

import (
	"bytes"
	"slices"
	"sync/atomic"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/lag"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// announcePeriod is how often a server checks its own addresses, and gossips if it has news.
	announcePeriod = time.Second
	// repeatAfter is when it gossips all the same, as a member may have missed it.
	repeatAfter = 10 * time.Second
	// newsRepeats is how many times news goes out, since the mesh may still be forming.
	newsRepeats = 3
)

// Config is what a service is made from.
type Config struct {
	Me        membership.Membership
	Host      host.Host
	Addresses *transport.AddressBook
	Tasks     *tasks.Group
	// Lag gets the progress that members gossip, and has this server's.
	Lag *lag.Tracker
	// ClusterFile is given to anyone who asks.
	ClusterFile []byte
	// Announce is where others should look for this server. If it is empty, that is wherever the host listens.
	Announce []multiaddr.Multiaddr
	NoGossip bool
}

// A Service is one server's part in discovery.
type Service struct {
	Config
	// topic is nil if gossip is off.
	topic *pubsub.Topic
	// differing is an [identity.MemberSet].
	differing atomic.Uint64
	// gossiped is the last message, which went at gossipedAt and has some repeats to go. hasCompany says that a
	// member has connected since.
	gossiped   []byte
	repeats    int
	gossipedAt time.Time
	hasCompany atomic.Bool
}

// New gives the host its handlers. It must be called before the host listens.
func New(c Config) (*Service, error) {
	s := &Service{Config: c}
	ServeDirectory(c.Host, c.Tasks, c.Addresses, c.ClusterFile)
	if c.NoGossip {
		return s, nil
	}
	return s, s.joinGossip()
}

// Start announces the server's addresses, now and whenever they change. The host must be listening.
func (s *Service) Start() {
	s.announce()
	s.Tasks.Every(announcePeriod, s.announce)
}

// Refresh asks a member that has just connected for the addresses that it knows. It may have moved, or know who has.
func (s *Service) Refresh(member identity.Member) {
	s.hasCompany.Store(true)
	s.Tasks.Go(func() {
		theirs, err := s.Addresses.Ask(s.Tasks.Context(), s.Me.Committee().Key(member).PeerID())
		switch {
		case err != nil:
		case theirs.Ordered() == s.Me.Cluster.Ordered():
			s.differing.And(^uint64(member.Set()))
		default:
			s.differing.Or(uint64(member.Set()))
		}
	})
}

// Differing returns the members whose cluster file, when they last connected, had another `ordered` than this
// server's. That setting is not part of the cluster's ID.
func (s *Service) Differing() identity.MemberSet { return identity.MemberSet(s.differing.Load()) }

func (s *Service) announce() {
	record := s.Addresses.Announce(s.Me.Key, s.ownAddresses())
	s.Addresses.Save()
	message := pb.Marshal(&pb.Gossip{Record: record, Delivered: s.Lag.Own()})
	if s.hasCompany.Swap(false) || !bytes.Equal(message, s.gossiped) {
		s.gossiped = message
		s.repeats = newsRepeats
	}
	if s.topic == nil || s.repeats == 0 && time.Since(s.gossipedAt) < repeatAfter {
		return
	}
	s.repeats = max(s.repeats-1, 0)
	s.gossipedAt = time.Now()
	_ = s.topic.Publish(s.Tasks.Context(), message)
}

// ownAddresses returns where others should look for this server. Loopback counts only if it was asked for.
func (s *Service) ownAddresses() []multiaddr.Multiaddr {
	if len(s.Announce) > 0 {
		return s.Announce
	}
	listening := s.Host.Network().ListenAddresses()
	if !slices.ContainsFunc(listening, manet.IsIPUnspecified) {
		return listening
	}
	all, _ := s.Host.Network().InterfaceListenAddresses()
	return slices.DeleteFunc(all, func(a multiaddr.Multiaddr) bool {
		return manet.IsIP6LinkLocal(a) || manet.IsIPLoopback(a) && !slices.ContainsFunc(listening, a.Equal)
	})
}

// ServeDirectory tells anyone the cluster file and where the members are. Both are public.
func ServeDirectory(h host.Host, group *tasks.Group, addresses *transport.AddressBook, clusterFile []byte) {
	transport.Handle(h, group, transport.JoinProtocol, func(raw network.Stream) {
		directory := addresses.Directory()
		directory.ClusterFile = clusterFile
		stream := transport.Frame(raw)
		if err := stream.Send(pb.Marshal(directory)); err == nil {
			stream.Linger()
		}
	})
}
