package transport

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
)

func TestStrangersCannotKeepAClaimantFromBeingAsked(t *testing.T) {
	succeed := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	key := identity.GenerateKey()
	loopback := []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}
	cluster, err := configs.NewCluster([]configs.Server{{Key: key.Public(), Addresses: loopback}}, 0)
	succeed(err)
	sleeper, err := NewHost(key, cluster)
	succeed(err)
	defer sleeper.Close()
	succeed(Listen(sleeper, loopback))
	book := NewAddressBook(sleeper, cluster, "")

	var claims sync.WaitGroup
	defer claims.Wait()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	connect := func() (_ host.Host, asked <-chan struct{}) {
		h, err := NewHost(identity.GenerateKey(), nil)
		succeed(err)
		t.Cleanup(func() { _ = h.Close() })
		asks := make(chan struct{}, 1<<10)
		h.SetStreamHandler(JoinProtocol, func(s network.Stream) {
			asks <- struct{}{}
			_ = s.Reset()
		})
		succeed(h.Connect(ctx, peer.AddrInfo{ID: sleeper.ID(), Addrs: sleeper.Network().ListenAddresses()}))
		for len(sleeper.Network().ConnsToPeer(h.ID())) == 0 && ctx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		return h, asks
	}
	await := func(asked <-chan struct{}) {
		t.Helper()
		select {
		case <-asked:
		case <-ctx.Done():
			t.Fatal("it was never asked")
		}
	}
	for range 2 {
		stranger, asked := connect()
		claims.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
				claims.Go(func() { book.AskStranger(ctx, stranger.ID()) })
			}
		})
		await(asked)
	}
	member, asked := connect()
	claims.Go(func() { book.AskStranger(ctx, member.ID()) }) // It claims only once.
	await(asked)
}
