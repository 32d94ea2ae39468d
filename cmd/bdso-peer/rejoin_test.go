//go:build unix

package main

import (
	"bufio"
	"io"
	"net"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/swarm"
)

func TestJoiningAgainNeverTakesTheFileBack(t *testing.T) {
	t.Parallel()
	base, release, err := swarm.ReservePorts()
	check(t, err)
	defer release()
	dir := swarm.Dir(t.TempDir())
	first, err := dir.Init(swarm.Layout{Servers: 4, BasePort: base})
	check(t, err)
	s, err := dir.Start(swarm.Options{})
	check(t, err)
	defer func() { _ = s.Close() }()
	check(t, s.Stop("s1"))
	_, err = s.Replace(t.Context(), "s1", false)
	check(t, err)
	later := s.Cluster()
	check(t, s.Close())
	behind, err := node.Start(node.Config{Home: dir.Home("s1")}) // It answers as any member did before the change.
	check(t, err)
	defer func() { _ = behind.Close() }()

	// While join waits for a second peer, another program of the home follows the change.
	home := configs.Home(t.TempDir())
	check(t, home.CreateCluster(first))
	slow, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer func() { _ = slow.Close() }()
	followed := make(chan error, 1)
	go func() {
		conn, err := slow.Accept()
		if err == nil {
			defer func() { _ = conn.Close() }()
			err = configs.UpdateCluster(home.ClusterPath(), later)
		}
		followed <- err
	}()
	address, err := manet.FromNetAddr(slow.Addr())
	check(t, err)
	second := configs.Server{Key: identity.GenerateKey().Public(), Addresses: []multiaddr.Multiaddr{address}}
	a := &app{home: home, timeout: 20 * time.Second, out: newOutput(bufio.NewWriter(io.Discard))}
	check(t, a.join(t.Context(), []configs.Server{first.Servers()[0], second}, first.ID()))
	check(t, <-followed)
	saved, err := home.Cluster()
	check(t, err)
	if saved.Epoch() != later.Epoch() {
		t.Fatalf("join has taken the file from epoch %d back to %d", later.Epoch(), saved.Epoch())
	}
}
