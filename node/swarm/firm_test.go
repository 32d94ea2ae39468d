package swarm

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/hooks"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/replica"
)

// stallingEdges lose every batch while they are told to, so that nothing is stored.
type stallingEdges struct {
	hooks.Edges
	links.Network
	stalled *atomic.Bool
}

func (e stallingEdges) Broadcast(honest links.Network) links.Network {
	e.Network = honest
	return e
}

func (e stallingEdges) Send(frames ...links.Frame) {
	isLost := func(f links.Frame) bool { return e.stalled.Load() && f.Channel == int(replica.Send) }
	e.Network.Send(slices.DeleteFunc(frames, isLost)...)
}

// awaitFirmness waits until a server accepts a key's add firmly, which it does once it has heard from all.
func (f *fixture) awaitFirmness(server string, frame func() []byte) {
	eventually(f.t, server+" to accept firmly", func() bool {
		d := f.direct(server, transport.WriteProtocol)
		defer d.close()
		check(f.t, d.Send(transport.Firm.Frame()))
		reply, err := d.call(frame())
		return err == nil && reply.GetFirm() != nil
	})
}

func TestAnAddNeedsNoBroadcastAndAReadWaitsForItThroughRestarts(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	var stalled atomic.Bool
	for _, h := range f.hooks {
		h.Wrap = func(s hooks.Server) hooks.Edges {
			return stallingEdges{Edges: new(hooks.Hooks).Edges(s), stalled: &stalled}
		}
	}
	f.run()
	for _, s := range f.cluster.Servers() {
		f.awaitFirmness(s.Name, func() []byte { return f.request(f.key("client"), "warm", time.Now().String()).Bytes })
	}
	stalled.Store(true)
	id, err := f.client.Add(t.Context(), "s", []byte("x"))
	check(t, err)

	f.run()
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if has, err := f.client.Has(ctx, "s", id); err == nil {
		t.Fatalf("a read said %t of an add that has finished, and is not stored", has)
	}
	stalled.Store(false)
	f.expectSet("s", []string{"x"})
}

func TestAFirmAddThatIsNeverStoredHoldsUpNoRead(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	key := f.writers(1, "s1")[0]
	f.run().awaitFirmness("s1", func() []byte { return f.request(key, "s", "never").Bytes })
	check(t, f.Stop("s4")) // So the read needs s1.
	if has, err := f.client.Has(t.Context(), "s", client.IDOf([]byte("never"))); has || err != nil {
		t.Errorf("got %t, %v", has, err)
	}
}
