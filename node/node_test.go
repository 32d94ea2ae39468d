package node_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/swarm"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startSwarm(t *testing.T) *swarm.Swarm {
	s, err := swarm.Temporary(swarm.Layout{Servers: 4, Ordered: true}, swarm.Options{})
	succeed(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestABackupFailsIfTheOrderedStoreIsALinkToNowhere(t *testing.T) {
	s := startSwarm(t)
	succeed(t, s.Stop("s1"))
	home := s.Dir().Home("s1")
	var whole, partial bytes.Buffer
	succeed(t, node.Backup(t.Context(), node.Config{Home: home}, &whole))
	succeed(t, os.Rename(home.OrderedPath(), home.Path("elsewhere")))
	succeed(t, os.Symlink(home.Path("unmounted", "ordered"), home.OrderedPath()))
	if err := node.Backup(t.Context(), node.Config{Home: home}, &partial); err == nil {
		t.Errorf("the backup succeeded with %d bytes of %d", partial.Len(), whole.Len())
	}
	if _, err := node.Check(t.Context(), node.Config{Home: home}); err == nil {
		t.Error("the check passed")
	}
}

type brokenWriter struct{}

func (brokenWriter) Write([]byte) (int, error) { return 0, errors.New("no room") }

func TestABackupThatFailsHasReleasedTheDirectory(t *testing.T) {
	s := startSwarm(t)
	succeed(t, s.Stop("s1"))
	config := node.Config{Home: s.Dir().Home("s1")}
	for range 20 {
		if err := node.Backup(t.Context(), config, brokenWriter{}); err == nil {
			t.Fatal("the backup succeeded")
		}
		succeed(t, node.Backup(t.Context(), config, io.Discard))
	}
}

// s1 is near, and the others take 4 s to welcome a stream.
func TestStatusWaitsForSlowServersAsLongAsItsTimeoutSays(t *testing.T) {
	t.Parallel()
	s := startSwarm(t)
	for _, server := range s.Cluster().Servers() {
		if server.Name == "s1" {
			continue
		}
		succeed(t, s.Stop(server.Name))
		key, err := s.Dir().Home(server.Name).Key()
		succeed(t, err)
		h, err := transport.NewHost(key, nil)
		succeed(t, err)
		defer h.Close()
		h.SetStreamHandler(transport.ReadProtocol, func(raw network.Stream) {
			stream := transport.Frame(raw)
			_, _ = stream.ReadHello(s.Cluster().Committee())
			time.Sleep(4 * time.Second)
			_ = stream.Welcome()
			for call := uint64(1); ; call++ {
				if _, err := stream.Receive(transport.MaxReply, 0); err != nil {
					return
				}
				_ = stream.Send(protocols.EncodeReply(call, &pb.Reply{Of: &pb.Reply_Status{Status: &pb.Status{}}}))
			}
		})
		succeed(t, transport.Listen(h, server.Addresses))
	}
	c, err := client.Open(s.Dir().Client(), client.WithTimeout(10*time.Minute))
	succeed(t, err)
	defer c.Close()
	_, err = c.Status(t.Context())
	succeed(t, err)
}
