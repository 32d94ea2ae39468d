package transport

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func testHost(t testing.TB, cluster *configs.Cluster) host.Host {
	h, err := NewHost(identity.GenerateKey(), cluster)
	check(t, err)
	t.Cleanup(func() { _ = h.Close() })
	return h
}

func atPort(port int) []multiaddr.Multiaddr {
	return []multiaddr.Multiaddr{multiaddr.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", port))}
}

func TestEachMembersMoveIsSavedAtOnceThoughAnotherHasJustMoved(t *testing.T) {
	var keys []*identity.Key
	var servers []configs.Server
	for i := range 4 {
		keys = append(keys, identity.GenerateKey())
		servers = append(servers, configs.Server{
			Name: fmt.Sprint("s", i), Key: keys[i].Public(), Addresses: atPort(1000 + i),
		})
	}
	cluster, err := configs.NewCluster(servers, 1)
	check(t, err)
	h := testHost(t, cluster)
	cache := filepath.Join(t.TempDir(), "addresses")
	book := NewAddressBook(h, cluster, cache)
	for i, key := range keys {
		book.Announce(key, atPort(2000+i))
		book.Save()
		if saved := len(NewAddressBook(h, cluster, cache).Directory().GetRecords()); saved != i+1 {
			t.Fatalf("after %d moves, a restart knows of %d", i+1, saved)
		}
	}
}

func TestAPeerThatIsBackIsDialledDespiteTheBackoff(t *testing.T) {
	dialler := testHost(t, nil)
	server := testHost(t, nil)
	check(t, Listen(server, atPort(0)))
	server.SetStreamHandler(JoinProtocol, func(s network.Stream) { _ = s.Close() })
	address := server.Network().ListenAddresses()[0]
	dialler.Peerstore().AddAddr(server.ID(), address, peerstore.PermanentAddrTTL)
	dials, _ := dialler.Network().(*swarm.Swarm)
	dials.Backoff().AddBackoff(server.ID(), address)
	_, err := newStream(t.Context(), dialler, server.ID(), JoinProtocol)
	check(t, err)
}
