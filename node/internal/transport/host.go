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
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/x/rate"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
)

func init() { gologshim.SetDefaultHandler(logging.SlogHandler()) }

// libp2p's default limits scale with the machine's memory, and allow one address
// only 8 connections. These replace them all. Members have limits of their own,
// and nothing is shared between them and clients but the handshakes.
const (
	// MaxClientConns is how many connections a server keeps with non-members.
	MaxClientConns = 512
	// maxHandshakes is how many incoming connections may be unidentified at once.
	maxHandshakes = 256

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
	h, err := libp2p.New(
		libp2p.Identity(key.Libp2p()),
		libp2p.NoListenAddrs,
		// With port reuse, two servers could share a port without noticing.
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.Transport(quic.NewTransport),
		libp2p.Security(tls.ID, tls.New),
		libp2p.Security(noise.ID, noise.New),
		libp2p.ResourceManager(resources),
		libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.UDPBlackHoleSuccessCounter(nil),
		libp2p.IPv6BlackHoleSuccessCounter(nil),
		libp2p.DisableRelay(), libp2p.DisableMetrics(), libp2p.DisableIdentifyAddressDiscovery(), libp2p.Ping(false),
		libp2p.UserAgent("bdso"),
	)
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	for _, s := range servers {
		h.Peerstore().AddAddrs(s.Key.PeerID(), s.Addresses, peerstore.PermanentAddrTTL)
	}
	return h, nil
}

func newResourceManager(servers []configs.Server) (network.ResourceManager, error) {
	limits := rcmgr.PartialLimitConfig{
		Transient:   rcmgr.ResourceLimits{ConnsInbound: maxHandshakes},
		PeerDefault: rcmgr.ResourceLimits{Conns: 4, StreamsInbound: clientStreams, Memory: clientMemory},
		Peer:        map[peer.ID]rcmgr.ResourceLimits{},
	}
	for _, s := range servers {
		limits.Peer[s.Key.PeerID()] = rcmgr.ResourceLimits{
			Conns: memberConns, StreamsInbound: memberStreams, Memory: memberMemory,
		}
	}
	const perAddress = 2 * (MaxClientConns + maxHandshakes) // Never the limit that is met first.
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
