package swarm

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/hooks"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// beginLedger stores two entries of the ledger "l", by a new client whose appends finish firmly.
func (f *fixture) beginLedger(options ...client.Option) (l *client.Ledger, head ledger.Head) {
	l = f.connect(f.key("client"), options...).Ledger("l")
	for range 2 {
		_, err := l.Append(f.t.Context(), []byte("in"))
		check(f.t, err)
		head = head.Next(client.IDOf([]byte("in")))
	}
	_, err := l.Receipt(f.t.Context(), 2)
	check(f.t, err)
	time.Sleep(500 * time.Millisecond) // For the last server.
	return l, head
}

type appendResult struct {
	index uint64
	err   error
}

// appendMeanwhile returns once the servers have had time to hear of the append.
func appendMeanwhile(t *testing.T, l *client.Ledger, text string) <-chan appendResult {
	done := make(chan appendResult, 1)
	go func() {
		index, err := l.Append(t.Context(), []byte(text))
		done <- appendResult{index, err}
	}()
	time.Sleep(500 * time.Millisecond)
	return done
}

// The other home has died, and its entry has reached two servers.
func TestAnOwnerThatSharesItsKeyFinishesWhatAnotherHomeLeft(t *testing.T) {
	t.Parallel()
	f, stalled := stallable(t)
	l, head := f.beginLedger(client.WithSharedKey())
	stalled.Store(true)
	f.offer(head, "left", "s1", "s2")
	done := appendMeanwhile(t, l, "next")
	stalled.Store(false)
	if got := <-done; got.index != 4 || got.err != nil {
		t.Errorf("got index %d, %v", got.index, got.err)
	}
}

// No server lies, and the second append begins after the first has finished.
func TestAFinishedAppendIsNotMissedWhenAnotherHomeAppendsTheSameRecord(t *testing.T) {
	t.Parallel()
	f, stalled := stallable(t)
	l, _ := f.beginLedger()
	stalled.Store(true)
	elsewhere := f.connect(f.key("client")).Ledger("l")
	if index, err := elsewhere.Append(t.Context(), []byte("same")); index != 3 || err != nil {
		t.Fatalf("the scene is not set: got %d, %v", index, err)
	}
	done := appendMeanwhile(t, l, "same")
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	if length, err := elsewhere.Length(ctx); err == nil && length < 3 {
		t.Errorf("a read showed %d entries, after the third had finished", length)
	}
	stalled.Store(false)
	<-done
}

// The other home's append has finished if s4 has promised too, as a liar may without endorsing it. s3 is slow.
func TestTwoAppendsOfOneRecordFromTwoHomesInTurnMakeTwoEntries(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	stalled := map[string]*atomic.Bool{}
	for name, h := range f.hooks {
		isStalled := new(atomic.Bool)
		stalled[name] = isStalled
		h.Wrap = func(s hooks.Server) hooks.Edges {
			return stallingEdges{Edges: new(hooks.Hooks).Edges(s), stalled: isStalled}
		}
	}
	stall := func(is bool) {
		for _, each := range stalled {
			each.Store(is)
		}
	}
	f.run()
	for name := range stalled {
		f.awaitFirmness(name, func() []byte { return f.request(f.key("client"), "warm", time.Now().String()).Bytes })
	}
	l, head := f.beginLedger(client.WithSharedKey())
	stall(true)
	stalled["s4"].Store(false)
	f.offer(head, "same", "s1", "s2", "s3")
	done := appendMeanwhile(t, l, "same")
	stalled["s1"].Store(false)
	stalled["s2"].Store(false)
	time.Sleep(time.Second)
	stall(false)
	if got := <-done; got.index != 4 || got.err != nil {
		t.Errorf("got index %d, %v, and the other home has been given 3", got.index, got.err)
	}
}
