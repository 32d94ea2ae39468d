package swarm

import (
	"context"
	"encoding/binary"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"go.uber.org/goleak"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

func TestOversizedAndMalformedFramesAreRefused(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	for _, id := range []protocol.ID{transport.WriteProtocol, transport.ReadProtocol} {
		d := f.direct("s1", id)
		for _, junk := range [][]byte{nil, {0xff}, {1, 1}, make([]byte, 100_000)} {
			_, err := d.call(junk)
			expectRefusal(t, err, protocols.Invalid)
		}
		_, err := d.Write(binary.AppendUvarint(nil, 1<<40))
		check(t, err)
		_, err = d.next()
		expectRefusal(t, err, protocols.Invalid)
	}
	f.add("s", "still serving")
}

func TestOneKeysPendingBytesAreCappedAndOthersAreNot(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil).run("s1") // Alone, it can store nothing.
	d := f.direct("s1", transport.WriteProtocol)
	var accepted int
	var err error
	for ; accepted < 20; accepted++ {
		_, err = d.call(f.request(f.key("client"), "s", strings.Repeat(string(rune('a'+accepted)), 1_000_000)).Bytes)
		if err != nil {
			break
		}
	}
	expectRefusal(t, err, protocols.Overloaded)
	if accepted != 8 {
		t.Errorf("%d requests of 1 MB fit in a budget of 8 MiB", accepted)
	}
	_, err = d.call(f.request(f.key("s2"), "s", "another key").Bytes)
	check(t, err)
	f.run("s2", "s3").awaitHolds("s1", "s", accepted+1)
	f.add("s", strings.Repeat("z", 1_000_000))
}

func TestNeitherStrangersNorOneKeyCanCrowdOutMembersOrUsers(t *testing.T) {
	long(t)
	t.Parallel()
	t.Run("strangers", func(t *testing.T) { crowd(t, func(*fixture) *identity.Key { return identity.GenerateKey() }) })
	t.Run("one key", func(t *testing.T) { crowd(t, func(f *fixture) *identity.Key { return f.key("s4") }) })
}

func crowd(t *testing.T, speaker func(*fixture) *identity.Key) {
	f := lay(t, Layout{Servers: 4}, nil).run("s1")
	s1 := f.key("s1").Public().PeerID()
	var first network.Conn
	var refusal error
	for range transport.MaxClientConns + 20 {
		key := speaker(f)
		h, err := transport.NewHost(identity.GenerateKey(), f.cluster)
		check(t, err)
		t.Cleanup(func() { _ = h.Close() })
		for range 2 {
			s, err := transport.Open(t.Context(), h, s1, transport.ReadProtocol,
				transport.ClientHello(f.cluster.ID(), 0, key, h.ID()))
			if err != nil {
				refusal = err
			} else if first == nil {
				first = s.Conn()
			}
		}
	}
	expectRefusal(t, refusal, protocols.Overloaded)
	eventually(t, "the oldest connection to be dropped", first.IsClosed)
	f.run("s2", "s3").add("s", "needs s1")
	f.expectSet("s", []string{"needs s1"})
}

func TestFailedAndAbandonedRequestsLeaveNothingBehind(t *testing.T) {
	long(t)
	before := goleak.IgnoreCurrent()
	t.Cleanup(func() { goleak.VerifyNone(t, before) })
	f := start(t, 4, nil)
	h, err := transport.NewHost(identity.GenerateKey(), f.cluster)
	check(t, err)
	defer h.Close()
	stranger := f.connect(identity.GenerateKey())
	hello := transport.ClientHello(f.cluster.ID(), 0, f.key("client"), h.ID())
	s1 := f.key("s1").Public().PeerID()
	abuse := func(i int) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i%30)*50*time.Microsecond)
		defer cancel()
		_, _ = f.client.Add(ctx, "s", []byte{byte(i), byte(i >> 8)})
		_, _ = f.client.Has(ctx, "s", client.ID{})
		_, _ = stranger.Has(t.Context(), "s", client.ID{})
		s, err := transport.Open(t.Context(), h, s1,
			[]protocol.ID{transport.WriteProtocol, transport.ReadProtocol}[i%2], hello)
		if err == nil {
			_, _ = s.Write([][]byte{nil, {100, 1, 2}, {1, 0xff}}[i%3]) // Nothing, half a frame, or junk.
			s.Abort()
		}
	}
	// The baseline has every connection and long-lived stream open.
	abuse(0)
	f.add("s", "warm")
	f.expectSet("s", f.get("s"))
	eventually(t, "all servers to connect", func() bool { return serving("(*link).serve(") == 4*3*7 })
	streams := func() int { return serving("transport/handle.go") }
	eventually(t, "all clients to connect", func() bool {
		_, _ = stranger.Status(t.Context())
		f.add("s", time.Now().String())
		return streams() == 4*3*7+3*4
	})
	baseStreams := streams()
	baseGoroutines := runtime.NumGoroutine()
	for i := range 1500 {
		abuse(i)
	}
	eventually(t, "the baseline", func() bool {
		return streams() <= baseStreams && runtime.NumGoroutine() <= baseGoroutines+4
	})
	f.add("s", "still serving")
}

// serving counts the goroutines that are inside a function or a file. Each
// open stream of a server has one inside transport.Handle.
func serving(function string) (count int) {
	stacks := make([]byte, 8<<20)
	for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
		if strings.Contains(stack, function) {
			count++
		}
	}
	return count
}
