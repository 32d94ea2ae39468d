package swarm

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/liar"
)

// A call writes or reads one record of a set or, with no record, the one ledger.
type call struct {
	writes bool
	record string
}

// countModel is whether a record is there, or how long the ledger is. They are independent, so each is checked alone.
var countModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		byRecord := map[string][]porcupine.Operation{}
		for _, op := range history {
			record := op.Input.(call).record
			byRecord[record] = append(byRecord[record], op)
		}
		return slices.Collect(maps.Values(byRecord))
	},
	Init: func() any { return uint64(0) },
	Step: func(count, input, output any) (bool, any) {
		switch c := input.(call); {
		case !c.writes:
			return output == count, count
		case c.record == "":
			return output == count.(uint64)+1, output
		}
		return true, uint64(1)
	},
}

func (c call) make(ctx context.Context, by *client.Client, l *client.Ledger) (count uint64, err error) {
	switch {
	case c.record == "" && c.writes:
		return l.Append(ctx, []byte("entry"))
	case c.record == "":
		return l.Length(ctx)
	case c.writes:
		_, err = by.Add(ctx, "s", []byte(c.record))
		return 1, err
	}
	has, err := by.Has(ctx, "s", client.IDOf([]byte(c.record)))
	if has {
		return 1, err
	}
	return 0, err
}

func TestWritesAndReadsAreLinearizableWithALiarAndRestarts(t *testing.T) {
	t.Parallel()
	for _, mode := range []liar.Mode{liar.Equivocate, liar.Forge, liar.Omit} {
		t.Run(string(mode), func(t *testing.T) {
			if mode != liar.Omit { // That one attacks firm writes.
				long(t)
			}
			t.Parallel()
			f := start(t, 4, liars{"s4": mode})
			expectLinearizable(f, []string{"s1", "s2", "s3", "s1", "s2", "s3"}, func(name string) {
				check(t, f.Restart(name))
			})
		})
	}
}

// With no liar, most writes finish firmly. A key that only two servers allow writes meanwhile.
func TestWritesAndReadsAreLinearizableThroughWipesAndDifferingRules(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	partial := f.writers(1, "s1", "s2")[0]
	f.run()
	expectLinearizable(f, []string{"s3", "s4"}, func(name string) {
		f.awaitFirmness("s1", func() []byte { return f.request(partial, "s", time.Now().String()).Bytes })
		f.wipe(name)
		f.run(name)
		f.awaitRecovered(name)
	})
}

// expectLinearizable has six clients write and read the latest few records, and the first append too, while each of
// some servers is struck in turn.
func expectLinearizable(f *fixture, servers []string, strike func(server string)) {
	history := recordHistory(f, servers, strike)
	answers := map[uint64]int{}
	for _, op := range history {
		if !op.Input.(call).writes {
			answers[op.Output.(uint64)]++
		}
	}
	if answers[0] == 0 || answers[1] == 0 || len(answers) < 5 {
		f.t.Fatalf("the history shows nothing: %v", answers)
	}
	if !porcupine.CheckOperations(countModel, history) {
		f.t.Fatalf("a history of %d operations is not linearizable", len(history))
	}
}

func recordHistory(f *fixture, servers []string, strike func(server string)) (history []porcupine.Operation) {
	var (
		mu       sync.Mutex
		clients  sync.WaitGroup
		finished atomic.Int64
		stop     atomic.Bool
	)
	began := time.Now()
	for id := range 6 {
		c := f.connect(f.key("client"))
		rng := rand.New(rand.NewPCG(uint64(id), 0))
		clients.Go(func() {
			for !stop.Load() && !f.t.Failed() {
				input := call{rng.IntN(8) == 0, fmt.Sprint(finished.Load()/20 + rng.Int64N(2))}
				if id == 0 || rng.IntN(4) == 0 {
					input = call{writes: id == 0 && rng.IntN(2) == 0}
				}
				op := porcupine.Operation{ClientId: id, Input: input, Call: int64(time.Since(began))}
				count, err := input.make(f.t.Context(), c, c.Ledger("l"))
				op.Output = count
				op.Return = int64(time.Since(began))
				if err != nil {
					f.t.Error(err)
				}
				mu.Lock()
				history = append(history, op)
				mu.Unlock()
				finished.Add(1)
			}
		})
	}
	defer clients.Wait()
	defer stop.Store(true)
	goOn := func() {
		goal := finished.Load() + 300
		eventually(f.t, "300 operations", func() bool { return finished.Load() >= goal })
	}
	for _, name := range servers {
		goOn()
		strike(name)
	}
	goOn()
	return history
}
