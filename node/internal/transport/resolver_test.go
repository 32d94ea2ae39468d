package transport

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"

	"github.com/bdso-project/bdso/identity"
)

// slowNames resolves every name to loopback, a little later than namePatience.
type slowNames struct{ madns.BasicResolver }

func (slowNames) LookupIPAddr(context.Context, string) ([]net.IPAddr, error) {
	time.Sleep(600 * time.Millisecond)
	return []net.IPAddr{{IP: net.IPv4(127, 0, 0, 1)}}, nil
}

// One name, for TCP and for QUIC, is two addresses, and neither is an alternative to the other.
func TestAPeerWithOnlyNamesIsDialledThroughASlowResolver(t *testing.T) {
	usual := madns.DefaultResolver
	defer func() { madns.DefaultResolver = usual }()
	var err error
	madns.DefaultResolver, err = madns.NewResolver(madns.WithDefaultResolver(slowNames{}))
	must(t, err)

	server, err := NewHost(identity.GenerateKey(), nil)
	must(t, err)
	defer server.Close()
	must(t, Listen(server, []multiaddr.Multiaddr{
		multiaddr.StringCast("/ip4/127.0.0.1/tcp/0"), multiaddr.StringCast("/ip4/127.0.0.1/udp/0/quic-v1"),
	}))
	server.SetStreamHandler(JoinProtocol, func(s network.Stream) { _ = s.Close() })
	client, err := NewHost(identity.GenerateKey(), nil)
	must(t, err)
	defer client.Close()
	for _, address := range server.Addrs() {
		named := multiaddr.StringCast("/dns4/a.test").Encapsulate(address[1:])
		client.Peerstore().AddAddr(server.ID(), named, peerstore.PermanentAddrTTL)
	}
	_, err = newStream(t.Context(), client, server.ID(), JoinProtocol)
	must(t, err)
}
