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

// stallable returns a cluster whose servers all accept firmly, and the switch that keeps it from storing anything.
func stallable(t *testing.T) (*fixture, *atomic.Bool) {
	f := lay(t, Layout{Servers: 4}, nil)
	stalled := new(atomic.Bool)
	for _, h := range f.hooks {
		h.Wrap = func(s hooks.Server) hooks.Edges {
			return stallingEdges{Edges: new(hooks.Hooks).Edges(s), stalled: stalled}
		}
	}
	f.run()
	for _, s := range f.cluster.Servers() {
		f.awaitFirmness(s.Name, func() []byte { return f.request(f.key("client"), "warm", time.Now().String()).Bytes })
	}
	return f, stalled
}

func TestAnAddNeedsNoBroadcastAndAReadWaitsForItThroughRestarts(t *testing.T) {
	t.Parallel()
	f, stalled := stallable(t)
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

// appendFirmly stalls the cluster, and makes a new ledger's first two entries.
func appendFirmly(t *testing.T, l *client.Ledger, stalled *atomic.Bool) {
	stalled.Store(true)
	for range 2 {
		_, err := l.Append(t.Context(), []byte("in"))
		check(t, err)
	}
}

func TestAnAppendNeedsNoBroadcastAndAReadWaitsForIt(t *testing.T) {
	t.Parallel()
	f, stalled := stallable(t)
	l := f.client.Ledger("l")
	appendFirmly(t, l, stalled)
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if read, err := l.Length(ctx); err == nil {
		t.Fatalf("a read showed %d entries, though two have finished and are not stored", read)
	}
	stalled.Store(false)
	if read, err := l.Length(t.Context()); read != 2 || err != nil {
		t.Errorf("got %d, %v", read, err)
	}
}

func TestAnOwnerThatThinksItKnowsTheEndLosesNothingToAnotherHome(t *testing.T) {
	t.Parallel()
	f, stalled := stallable(t)
	for _, theirs := range []string{"in", "out"} { // The first is the very entry that this client would sign.
		l := f.client.Ledger(theirs)
		appendFirmly(t, l, stalled)
		stalled.Store(false)
		elsewhere, err := client.New(f.cluster, f.key("client"))
		check(t, err)
		defer elsewhere.Close()
		_, err = elsewhere.Ledger(theirs).Append(t.Context(), []byte(theirs))
		check(t, err)
		for _, want := range []uint64{4, 5} {
			if index, err := l.Append(t.Context(), []byte("in")); index != want || err != nil {
				t.Fatalf("after %q from elsewhere: got index %d, %v, and wanted %d", theirs, index, err, want)
			}
		}
	}
}

func TestWritesGoOnWhenAServerFailsBetweenTwoFirmOnes(t *testing.T) {
	t.Parallel()
	f, stalled := stallable(t)
	l := f.client.Ledger("l")
	appendFirmly(t, l, stalled)
	stalled.Store(false)
	check(t, f.Stop("s2"))
	if index, err := l.Append(t.Context(), []byte("in")); index != 3 || err != nil {
		t.Errorf("got %d, %v", index, err)
	}
	f.add("s", "x")
	f.expectSet("s", []string{"x"})
}
