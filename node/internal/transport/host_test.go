package transport

import (
	"context"
	"net"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	"golang.org/x/sync/semaphore"

	"github.com/bdso-project/bdso/identity"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAResolverThatNeverAnswersDoesNotBlockOtherAddresses(t *testing.T) {
	mute, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	defer func() { _ = mute.Close() }()
	dialMute := func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "udp", mute.LocalAddr().String())
		return conn, err
	}
	usual := madns.DefaultResolver
	defer func() { madns.DefaultResolver = usual }()
	madns.DefaultResolver, err = madns.NewResolver(madns.WithDefaultResolver(&net.Resolver{
		PreferGo: true, Dial: dialMute,
	}))
	must(t, err)

	server, err := NewHost(identity.GenerateKey(), nil)
	must(t, err)
	defer server.Close()
	must(t, Listen(server, []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}))
	server.SetStreamHandler(JoinProtocol, func(s network.Stream) { _ = s.Close() })
	client, err := NewHost(identity.GenerateKey(), nil)
	must(t, err)
	defer client.Close()
	addresses := append(server.Addrs(), multiaddr.StringCast("/dns4/a.test/tcp/1"),
		multiaddr.StringCast("/dns4/b.test/tcp/1"))
	client.Peerstore().AddAddrs(server.ID(), addresses, peerstore.PermanentAddrTTL)
	_, err = newStream(t.Context(), client, server.ID(), JoinProtocol)
	must(t, err)
}

func TestClientsWindowsGrowOnlySoFarTogether(t *testing.T) {
	const growing = 128
	scope := clientScope{&network.NullScope{}, semaphore.NewWeighted(clientWindows)}
	var windows []network.ResourceScopeSpan
	for range clientWindows/maxWindow + 1 {
		w, err := scope.BeginSpan()
		must(t, err)
		must(t, w.ReserveMemory(256<<10, network.ReservationPriorityAlways))
		windows = append(windows, w)
	}
	for _, w := range windows[1:] {
		must(t, w.ReserveMemory(maxWindow, growing))
	}
	if err := windows[0].ReserveMemory(1, growing); err == nil {
		t.Error("a window grew past the cap")
	}
	windows[1].Done()
	must(t, windows[0].ReserveMemory(maxWindow, growing))
}
