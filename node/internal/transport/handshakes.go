package transport

import (
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/bdso-project/bdso/node/internal/listen"
)

// maxHandshakes is how many incoming connections of each transport may be unidentified at once. Nobody knows yet which
// of them are members', so over TCP the newest always gets in.
const maxHandshakes = 256

// handshakes holds the TCP connections that are unidentified.
type handshakes struct{ lobby *listen.Lobby }

// newTCP is a constructor for [libp2p.Transport].
func (h handshakes) newTCP(upgrader transport.Upgrader, resources network.ResourceManager) (*tcp.TcpTransport, error) {
	// With port reuse, two servers could share a port without noticing.
	return tcp.NewTCPTransport(lobbyUpgrader{upgrader, h.lobby}, resources, nil, tcp.DisableReuseport())
}

func (h handshakes) onConnected(_ network.Network, conn network.Conn) {
	if remote, err := manet.ToNetAddr(conn.RemoteMultiaddr()); err == nil {
		h.lobby.Leave(remote)
	}
}

type lobbyUpgrader struct {
	transport.Upgrader
	lobby *listen.Lobby
}

func (u lobbyUpgrader) GateMaListener(l manet.Listener) transport.GatedMaListener {
	return u.Upgrader.GateMaListener(lobbyListener{l, u.lobby})
}

type lobbyListener struct {
	manet.Listener
	lobby *listen.Lobby
}

// Accept leaves a handshake that fails in the lobby. It is closed, and among the first to be pushed out.
func (l lobbyListener) Accept() (manet.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.lobby.Enter(conn)
	}
	return conn, err
}

// quicLimiter bounds the handshakes over QUIC by themselves, so that they cannot use up the room of those over TCP.
type quicLimiter struct{ network.ResourceManager }

func (l quicLimiter) OpenConnection(
	direction network.Direction, usesFile bool, remote multiaddr.Multiaddr,
) (network.ConnManagementScope, error) {
	if direction == network.DirInbound && !usesFile {
		err := l.ViewTransient(func(unidentified network.ResourceScope) error {
			if s := unidentified.Stat(); s.NumConnsInbound+s.NumConnsOutbound-s.NumFD >= maxHandshakes {
				return network.ErrResourceLimitExceeded
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return l.ResourceManager.OpenConnection(direction, usesFile, remote)
}
