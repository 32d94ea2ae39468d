package sim

import (
	"container/heap"
	"fmt"
	"hash"
	"hash/fnv"
	"math/rand/v2"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

const (
	ms       = time.Millisecond
	tickTime = time.Second / protocols.TicksPerSecond
)

// A world is simulated time, and the one source of chance.
type world struct {
	rng      *rand.Rand
	now      time.Duration
	events   eventQueue
	sequence int
	weather  weather
	// runs says which of their two machines servers run.
	runs     machines
	clusters []*cluster
	bargains []*bargain
	// open counts the operations of correct clients that have not completed.
	open int
	// fingerprint sums up all that has happened, and log may narrate it.
	fingerprint hash.Hash64
	log         func(string)
}

// machines is which rules a run needs. Leaving the others out saves their time.
type machines uint8

const (
	replicasOnly machines = iota
	orderersOnly
	bothMachines
)

// weather is how badly networks and disks behave.
type weather struct {
	delay, sync               time.Duration
	loss, duplicate, straggle float64
}

var calm = weather{delay: 2 * ms, sync: ms}

// A violation is a broken guarantee. It travels as a panic to where the run began.
type violation string

func newWorld(seed uint64) *world {
	return &world{rng: rand.New(rand.NewPCG(seed, 0)), weather: calm, fingerprint: fnv.New64a()}
}

func (w *world) failf(format string, args ...any) {
	panic(violation(fmt.Sprintf("at %v: ", w.now) + fmt.Sprintf(format, args...)))
}

func (w *world) notef(format string, args ...any) {
	line := fmt.Sprintf("%8v ", w.now.Round(time.Microsecond)) + fmt.Sprintf(format, args...)
	w.fingerprint.Write([]byte(line))
	if w.log != nil {
		w.log(line)
	}
}

func (w *world) chance(p float64) bool { return w.rng.Float64() < p }

func (w *world) upTo(d time.Duration) time.Duration { return 1 + time.Duration(w.rng.Int64N(int64(d))) }

func pick[T any](w *world, choices ...T) T { return choices[w.rng.IntN(len(choices))] }

func (w *world) newKey() *identity.Key {
	var seed [32]byte
	w.fill(seed[:])
	return identity.KeyFromSeed(seed)
}

func (w *world) fill(data []byte) {
	for i := range data {
		data[i] = byte(w.rng.Uint32())
	}
}

func (w *world) after(d time.Duration, do func()) {
	w.sequence++
	heap.Push(&w.events, event{w.now + d, w.sequence, do})
}

// carry takes something across the network: late, twice or not at all. Each copy
// has a delay of its own, so nothing keeps its order.
func (w *world) carry(arrive func()) {
	if w.chance(w.weather.loss) {
		return
	}
	for copies := 1; copies == 1 || copies == 2 && w.chance(w.weather.duplicate); copies++ {
		delay := w.upTo(w.weather.delay)
		if w.chance(w.weather.straggle) {
			delay = w.upTo(2 * time.Second)
		}
		w.after(delay, arrive)
	}
}

func (w *world) runFor(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end {
		e := heap.Pop(&w.events).(event)
		w.now = e.at
		e.do()
	}
	w.now = end
}

// await runs until missing has nothing to report.
func (w *world) await(limit time.Duration, missing func() string) {
	for end := w.now + limit; ; w.runFor(tickTime) {
		if what := missing(); what == "" {
			return
		} else if w.now > end {
			w.failf("after %v: %s", limit, what)
		}
	}
}

type event struct {
	at       time.Duration
	sequence int
	do       func()
}

type eventQueue []event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *eventQueue) Push(e any)   { *q = append(*q, e.(event)) }

func (q eventQueue) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].sequence < q[j].sequence
}

func (q *eventQueue) Pop() any {
	e := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return e
}
