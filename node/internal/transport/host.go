package transport

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/gologshim"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/x/rate"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/listen"
)

func init() { gologshim.SetDefaultHandler(logging.SlogHandler()) }

// libp2p's default limits scale with the machine's memory, and allow one address
// only 8 connections. These replace them all. Members have limits of their own,
// and nothing is shared between them and clients but the handshakes.
const (
	// MaxClientConns is how many connections a server keeps with non-members.
	MaxClientConns = 512

	clientStreams = 8
	clientMemory  = 8 << 20
	memberConns   = 8
	memberStreams = 64
	memberMemory  = 64 << 20
)

// NewHost returns a host that listens nowhere yet and knows where the cluster's
// servers are. The cluster may be nil.
func NewHost(key *identity.Key, cluster *configs.Cluster) (host.Host, error) {
	var servers []configs.Server
	if cluster != nil {
		servers = cluster.Servers()
	}
	resources, err := newResourceManager(servers)
	if err != nil {
		return nil, err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	isMember := map[peer.ID]bool{}
	for _, s := range servers {
		isMember[s.Key.PeerID()] = true
	}
	unidentified := handshakes{listen.NewLobby(maxHandshakes)}
	names := swarm.ResolverFromMaDNS{Resolver: madns.DefaultResolver}
	h, err := libp2p.New(
		libp2p.Identity(key.Libp2p()),
		libp2p.NoListenAddrs,
		libp2p.Peerstore(peers),
		libp2p.MultiaddrResolver(&resolver{MultiaddrDNSResolver: names, peers: peers, lookups: map[string]*lookup{}}),
		libp2p.Muxer(yamux.ID, newMuxer(isMember)),
		libp2p.Transport(unidentified.newTCP),
		libp2p.Transport(quic.NewTransport),
		libp2p.Security(tls.ID, tls.New),
		libp2p.Security(noise.ID, noise.New),
		libp2p.ResourceManager(quicLimiter{resources}),
		libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.UDPBlackHoleSuccessCounter(nil),
		libp2p.IPv6BlackHoleSuccessCounter(nil),
		libp2p.DisableRelay(), libp2p.DisableMetrics(), libp2p.DisableIdentifyAddressDiscovery(), libp2p.Ping(false),
		libp2p.UserAgent("bdso"),
	)
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	h.Network().Notify(&network.NotifyBundle{ConnectedF: unidentified.onConnected, DisconnectedF: forgetPulse})
	for _, s := range servers {
		h.Peerstore().AddAddrs(s.Key.PeerID(), s.Addresses, peerstore.PermanentAddrTTL)
	}
	return h, nil
}

func newResourceManager(servers []configs.Server) (network.ResourceManager, error) {
	limits := rcmgr.PartialLimitConfig{
		PeerDefault: rcmgr.ResourceLimits{Conns: 4, StreamsInbound: clientStreams, Memory: clientMemory},
		Peer:        map[peer.ID]rcmgr.ResourceLimits{},
	}
	for _, s := range servers {
		limits.Peer[s.Key.PeerID()] = rcmgr.ResourceLimits{
			Conns: memberConns, StreamsInbound: memberStreams, Memory: memberMemory,
		}
	}
	const perAddress = 4 * (MaxClientConns + maxHandshakes) // Never the limit that is met first.
	return rcmgr.NewResourceManager(
		rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithConnRateLimiters(&rate.Limiter{}),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: perAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: perAddress}}),
	)
}

// Listen binds every address, one by one: given several, libp2p is content if
// any one binds.
func Listen(h host.Host, addresses []multiaddr.Multiaddr) error {
	for _, address := range addresses {
		if err := h.Network().Listen(address); err != nil {
			if strings.Contains(err.Error(), syscall.EADDRINUSE.Error()) { // libp2p does not wrap the cause.
				return fmt.Errorf("cannot listen on %s: the port is already in use", address)
			}
			return fmt.Errorf("cannot listen on %s: %w", address, Explain(err))
		}
	}
	return nil
}

// newStream dials past libp2p's own backoff, which grows to minutes; callers have theirs. Forcing a
// direct dial would do the same, but libp2p panics if the host closes during one.
func newStream(ctx context.Context, h host.Host, to peer.ID, id protocol.ID) (s network.Stream, err error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	const tries = 8 // Another dial may fail, and set the backoff again, just before this one.
	for range tries {
		if dialer, ok := h.Network().(*swarm.Swarm); ok {
			dialer.Backoff().Clear(to)
		}
		s, err = h.NewStream(ctx, to, id)
		if !errors.Is(err, swarm.ErrDialBackoff) {
			break
		}
	}
	return s, err
}
