package swarm

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/liar"
)

func TestReadsReturnExactlyWhatWasAddedUnderEveryLie(t *testing.T) {
	long(t)
	t.Parallel()
	for _, mode := range liar.Modes() {
		for servers, lying := range map[int]liars{4: {"s4": mode}, 7: {"s2": mode, "s7": mode}} {
			t.Run(fmt.Sprint(mode, "/", servers), func(t *testing.T) {
				// In an open cluster a liar may write like anyone, and so lies differently.
				f := lay(t, Layout{Servers: servers, Open: servers == 7}, lying).run()
				texts := numbered("r", 5000)
				f.add("s", texts[10:]...)
				for _, text := range texts[:10] {
					f.add("s", text)
				}
				f.expectSet("s", texts)
				for text, want := range map[string]bool{texts[0]: true, liar.ForgedRecord: false} {
					if has, err := f.client.Has(t.Context(), "s", client.IDOf([]byte(text))); err != nil ||
						has != want {
						t.Errorf("has %q: got %v, %v", text, has, err)
					}
				}
				for _, s := range f.cluster.Servers() {
					if lying[s.Name] == "" {
						f.awaitHolds(s.Name, "s", len(texts))
					}
				}
				if got := f.get("s", client.Eventual()); len(got) != len(texts) {
					t.Errorf("an eventual read shows %d records", len(got))
				}
				for object, err := range f.client.List(t.Context()) {
					check(t, err)
					if object.Name != "s" {
						t.Errorf("the list has %q", object.Name)
					}
				}
			})
		}
	}
}

func TestLyingClientsLeaveAllServersAlike(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	key := f.key("client")
	// A different request for each of three servers, all with one nonce.
	for _, name := range []string{"s1", "s2", "s3"} {
		d := f.direct(name, transport.WriteProtocol)
		_, err := d.call(f.request(key, "s", "only for "+name).Bytes)
		check(t, err)
		d.close()
	}
	replay, err := protocols.SignRequest(key, identity.ClusterID{1},
		protocols.Header{Kind: protocols.KindAdd, Name: "s"}, [][]byte{[]byte("replayed")})
	check(t, err)
	for _, s := range f.cluster.Servers() {
		_, err := f.direct(s.Name, transport.WriteProtocol).call(replay.Request().Bytes)
		expectRefusal(t, err, protocols.Invalid)
		f.awaitHolds(s.Name, "s", 3)
	}
	f.expectSet("s", []string{"only for s1", "only for s2", "only for s3"})
}

type setCall struct {
	add    bool
	record string
}

// setModel is one record's presence. Records are independent, so each is checked alone.
var setModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		byRecord := map[string][]porcupine.Operation{}
		for _, op := range history {
			record := op.Input.(setCall).record
			byRecord[record] = append(byRecord[record], op)
		}
		return slices.Collect(maps.Values(byRecord))
	},
	Init: func() any { return false },
	Step: func(present, input, output any) (bool, any) {
		if input.(setCall).add {
			return true, true
		}
		return output == present, present
	},
}

func TestAddAndHasAreLinearizableWithALiarAndRestarts(t *testing.T) {
	t.Parallel()
	for _, mode := range []liar.Mode{liar.Equivocate, liar.Forge, liar.Omit} {
		t.Run(string(mode), func(t *testing.T) {
			f := start(t, 4, liars{"s4": mode})
			history := recordHistory(f)
			answers := map[bool]int{}
			for _, op := range history {
				if !op.Input.(setCall).add {
					answers[op.Output.(bool)]++
				}
			}
			if answers[true] == 0 || answers[false] == 0 {
				t.Fatalf("the history shows nothing: %v", answers)
			}
			if !porcupine.CheckOperations(setModel, history) {
				t.Fatalf("a history of %d operations is not linearizable", len(history))
			}
		})
	}
}

// recordHistory has six clients add and look up the latest few records, while each
// correct server restarts twice.
func recordHistory(f *fixture) (history []porcupine.Operation) {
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
				call := setCall{rng.IntN(8) == 0, fmt.Sprint(finished.Load()/20 + rng.Int64N(2))}
				op := porcupine.Operation{ClientId: id, Input: call, Call: int64(time.Since(began))}
				var err error
				if call.add {
					_, err = c.Add(f.t.Context(), "s", []byte(call.record))
				} else {
					op.Output, err = c.Has(f.t.Context(), "s", client.IDOf([]byte(call.record)))
				}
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
	for _, name := range []string{"s1", "s2", "s3", "s1", "s2", "s3", ""} {
		goal := finished.Load() + 300
		eventually(f.t, "300 operations", func() bool { return finished.Load() >= goal })
		if name != "" {
			check(f.t, f.Restart(name))
		}
	}
	return history
}
