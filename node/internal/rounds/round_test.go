package rounds

import (
	"context"
	"encoding/binary"
	"errors"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type neverDone struct{}

func (neverDone) Ask(identity.Member) []byte            { return []byte("a question") }
func (neverDone) Hear(identity.Member, *pb.Reply) error { return nil }
func (neverDone) Done() bool                            { return false }

// The other servers are down. The liar has always begun its next reply, and ends each just before the deadline.
func TestOneLiarCannotKeepARoundFromTimingOut(t *testing.T) {
	const timeout = 2 * time.Second
	var keys []identity.PublicKey
	for range 4 {
		keys = append(keys, identity.GenerateKey().Public())
	}
	committee, err := identity.NewCommittee(identity.Nonce{}, 1, keys)
	must(t, err)
	liar, err := transport.NewHost(identity.GenerateKey(), nil)
	must(t, err)
	defer liar.Close()
	must(t, transport.Listen(liar, []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}))
	h, err := transport.NewHost(identity.GenerateKey(), nil)
	must(t, err)
	defer h.Close()
	h.Peerstore().AddAddrs(liar.ID(), liar.Addrs(), peerstore.PermanentAddrTTL)

	began := time.Now()
	liar.SetStreamHandler(transport.ReadProtocol, func(raw network.Stream) {
		s := transport.Frame(raw)
		_, _ = s.Receive(1<<10, 0)
		_ = s.Welcome()
		for call := uint64(1); ; call++ {
			if _, err := s.Receive(1<<10, 0); err != nil {
				return
			}
			reply := protocols.EncodeReply(call, protocols.Refuse(protocols.NotYet, "soon").Reply())
			_, _ = raw.Write(binary.AppendUvarint(nil, uint64(len(reply))))
			time.Sleep(time.Until(began.Add(time.Duration(call)*timeout - 300*time.Millisecond)))
			_, _ = raw.Write(reply)
		}
	})
	group := tasks.NewGroup()
	defer group.Stop(nil)
	servers := New(Config{
		Committee: committee, Tasks: group, Timeout: timeout,
		Open: func(ctx context.Context, m identity.Member, id protocol.ID) (*transport.Stream, error) {
			if m != 0 {
				return nil, errors.New("connection refused")
			}
			return transport.Open(ctx, h, liar.ID(), id, []byte("hello"))
		},
	})
	ctx, cancel := context.WithTimeout(t.Context(), 6*timeout)
	defer cancel()
	plan := Plan{Lanes: servers.Reads, Order: []identity.Member{0, 1, 2, 3}, First: 4}
	_, err = servers.Begin(plan, neverDone{}).Finish(ctx)
	if ctx.Err() != nil {
		t.Errorf("a round with a timeout of %v was still waiting after %v: %v", timeout, time.Since(began), err)
	}
}
