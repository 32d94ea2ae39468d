package sim

import (
	"cmp"
	"flag"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/replica"
)

var (
	firstSeed  = flag.Uint64("first", 0, "the first seed of each random test")
	seedCount  = flag.Uint64("seeds", 0, "how many seeds each random test runs (default 150, or 24 with -short)")
	transcript = flag.Bool("transcript", false, "print what happens")
)

const (
	// storm is how long faults go on, and patience how long healing may take.
	storm    = 3 * time.Second
	patience = 60 * time.Second
)

// tightBudgets are met by a handful of requests.
var tightBudgets = replica.Budgets{
	Client: 16 << 10, Own: 32 << 10, Member: 64 << 10, Patience: protocols.TicksPerSecond,
	Refill: 3600 * protocols.TicksPerSecond,
}

// simulate runs one seed, and returns its fingerprint or what went wrong.
func simulate(t *testing.T, seed uint64, script func(*world)) (fingerprint uint64, failure string) {
	w := newWorld(seed)
	if *transcript {
		w.log = func(line string) { t.Log(line) }
	}
	defer func() {
		switch p := recover().(type) {
		case nil:
		case violation:
			failure = string(p)
		default:
			failure = fmt.Sprintf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	script(w)
	return w.fingerprint.Sum64(), ""
}

func seeds() uint64 {
	if testing.Short() {
		return cmp.Or(*seedCount, 24)
	}
	return cmp.Or(*seedCount, 150)
}

// eachSeed runs a script for each seed, on each of the cluster sizes in turn.
func eachSeed(t *testing.T, sizes []int, script func(w *world, n int)) {
	eachOfSeeds(t, seeds(), sizes, script)
}

func eachOfSeeds(t *testing.T, count uint64, sizes []int, script func(w *world, n int)) {
	var next atomic.Uint64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < count && !t.Failed(); i = next.Add(1) - 1 {
				seed := *firstSeed + i
				n := sizes[seed%uint64(len(sizes))]
				if _, failure := simulate(t, seed, func(w *world) { script(w, n) }); failure != "" {
					t.Errorf("seed %d (n = %d) %s\nreplay: "+
						"go test ./protocols/sim -run '^%s$' -first %d -seeds 1 -v -transcript", seed, n, failure,
						t.Name(), seed)
				}
			}
		})
	}
	workers.Wait()
}

// stormyCluster starts a cluster with up to f servers that lie or will lose their
// disks, and schedules crashes and partitions for all of its servers.
func (w *world) stormyCluster(n int) *cluster { return w.stormyServers(n).start() }

func (w *world) stormyServers(n int) *cluster {
	c := w.newCluster(n)
	if w.chance(0.3) {
		c.budgets = tightBudgets
	}
	mode := pick(w, liar.Modes()...)
	for _, m := range w.rng.Perm(n)[:pick(w, c.committee.F(), c.committee.F(), w.rng.IntN(c.committee.F()+1))] {
		if s := c.servers[m]; w.chance(0.2) {
			s.scheduleAmnesia(storm)
		} else {
			mode := pick(w, mode, mode, liar.Equivocate, pick(w, liar.Modes()...))
			w.notef("server %d lies: %s", m, mode)
			s.lie(mode)
		}
	}
	c.sets.releasedClients = pick(w, 0, 0.3, 1)
	c.scheduleOutages(storm)
	return c
}

// scheduleOutages brings bad weather, and crashes and partitions for some time.
func (c *cluster) scheduleOutages(storm time.Duration) {
	w := c.world
	n := c.committee.N()
	w.weather = weather{
		delay: pick(w, ms, 10*ms, 80*ms), sync: pick(w, ms, 5*ms, 40*ms),
		loss: pick(w, 0, 0, 0.02, 0.2), duplicate: pick(w, 0, 0.1), straggle: pick(w, 0, 0.01, 0.1),
	}
	for range pick(w, 0, 1, 4, 12) {
		s := pick(w, c.servers...)
		at := w.upTo(storm)
		w.after(at, s.crash)
		w.after(at+w.upTo(pick(w, 10*ms, storm/2)), s.start)
	}
	for range pick(w, 0, 1, 3) {
		at := w.upTo(storm)
		group := identity.MemberSet(w.rng.Uint64()) & c.committee.All()
		oneWay := w.chance(0.4)
		w.after(at, func() {
			if oneWay {
				c.cut[w.rng.IntN(n)] |= group
			} else {
				c.partition(group)
			}
		})
		w.after(at+w.upTo(storm/2), c.reconnect)
	}
}

func (s *server) scheduleAmnesia(storm time.Duration) {
	s.amnesic = true
	backup := newTable()
	if s.chance(0.5) {
		s.after(s.upTo(storm/2), func() { backup = s.disk.synced.clone() })
	}
	for range pick(s.world, 1, 1, 3) {
		at := s.upTo(storm)
		s.after(at, func() { s.restore(backup) })
		s.after(at+s.upTo(storm/10), s.start)
	}
}

// heal ends the faults, though liars go on lying, and demands every guarantee.
func (w *world) heal() {
	w.notef("heal")
	w.weather = calm
	for _, c := range w.clusters {
		c.reconnect()
		c.start()
	}
	w.converge()
}

func (w *world) converge() {
	w.awaitClients()
	for _, c := range w.clusters {
		c.awaitDeliveries()
		c.awaitSets()
		c.awaitLedgers()
	}
	w.awaitClients()
}

func (w *world) awaitClients() {
	w.await(patience, func() string {
		if w.open > 0 {
			return fmt.Sprintf("completeness: %d operations of correct clients have not ended", w.open)
		}
		return ""
	})
}

func TestRandomSets(t *testing.T) { eachSeed(t, []int{4, 5, 6, 7, 10}, randomSets) }

func randomSets(w *world, n int) {
	c := w.stormyCluster(n)
	if w.chance(0.3) {
		for _, s := range c.servers {
			s.rules.allow(identity.PublicKey{}, "", protocols.Read, protocols.Write)
		}
	}
	users, stranger, favourite := []client{c.user(), c.user(), c.user()}, c.stranger(), c.stranger()
	pick(w, c.servers...).rules.allow(favourite.key.Public(), "", protocols.Write)
	set := func() protocols.Name { return pick[protocols.Name](w, "a", "a", "b") }
	text := func() string { return fmt.Sprint(w.rng.IntN(40), strings.Repeat("x", pick(w, 0, 0, 0, 0, 4500))) }
	texts := func() []string { return []string{text(), text(), text()}[:1+w.rng.IntN(3)] }
	consistency := func() gset.Consistency { return pick(w, gset.Linearizable, gset.Linearizable, gset.Eventual) }
	actions := []func(){
		func() { pick(w, users...).add(set(), gset.WaitVisible, texts()...) },
		func() {
			pick(w, users...).add(set(), pick(w, gset.WaitVisible, gset.WaitStored, gset.WaitAccepted), texts()...)
		},
		func() { pick(w, users...).get(set(), consistency()) },
		func() { pick(w, users...).has(set(), text(), consistency(), 1) },
		func() { // Reads that race with an add.
			set := set()
			text := fmt.Sprint("raced ", w.rng.Uint32())
			users[0].add(set, gset.WaitVisible, text)
			users[1].has(set, text, gset.Linearizable, 12)
			users[2].has(set, text, gset.Linearizable, 12)
		},
		// Lying clients: one without access, which tries every server;
		func() { stranger.add(set(), gset.WaitVisible, fmt.Sprint("stranger ", w.rng.Uint32())) },
		// one that a single server allows; one that asks a single server;
		func() { favourite.drop(favourite.request(set(), texts()...), c.servers...) },
		func() { users[0].drop(users[0].request(set(), texts()...), pick(w, c.servers...)) },
		// and one that sends each server something else.
		func() {
			for _, s := range c.servers[:w.rng.IntN(4)] {
				users[1].drop(users[1].request(set(), text()), s)
			}
		},
	}
	for range 4 + w.rng.IntN(20) {
		w.after(w.upTo(storm), pick(w, actions...))
	}
	w.runFor(storm)
	w.heal()
}

func TestASeedAlwaysGivesTheSameRun(t *testing.T) {
	seen := map[uint64]bool{}
	for seed := range uint64(60) {
		script := func(w *world) { randomSets(w, 4+int(seed%4)) }
		if seed >= 40 {
			script = func(w *world) { randomChanges(w, 4+int(seed%4)) }
		} else if seed >= 20 {
			script = func(w *world) { randomOrdering(w, 4+int(seed%4)) }
		}
		first, _ := simulate(t, seed, script)
		if second, _ := simulate(t, seed, script); first != second || seen[first] {
			t.Errorf("seed %d gave runs %x and %x", seed, first, second)
		}
		seen[first] = true
	}
}
