//go:build unix

package main

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

var (
	pauses     = flag.Int("pauses", 2, "how often TestAnOrderedLedgerKeepsOneOrder… pauses a server for about a second")
	kills      = flag.Int("kills", 3, "how often it kills one")
	resumption = flag.Duration("resumption", 0, "fail it if ordering takes longer than this to resume after a kill")
)

func (c *cluster) leader() (name string) {
	eventually(c.t, "a leader", func() bool {
		statuses := decodeLines[client.ServerStatus](c.t, c.run("status", "--json").stdout)
		leaders := slices.DeleteFunc(statuses, func(s client.ServerStatus) bool { return !s.Leader })
		if len(leaders) == 1 {
			name = leaders[0].Name
		}
		return name != ""
	})
	return name
}

// appenders keep an ordered ledger busy.
type appenders struct {
	t       *testing.T
	stop    atomic.Bool
	workers sync.WaitGroup

	mu           sync.Mutex
	acknowledged map[string]string
	// gap is the longest time without an acknowledgement since it was last reset.
	last time.Time
	gap  time.Duration
}

func (c *cluster) startAppenders(count int) *appenders {
	user, err := client.Open(c.dir.Client(), client.WithTimeout(patience))
	check(c.t, err)
	c.t.Cleanup(func() { _ = user.Close() })
	a := &appenders{t: c.t, acknowledged: map[string]string{}, last: time.Now()}
	for writer := range count {
		a.workers.Go(func() {
			for i := 0; !a.stop.Load(); i++ {
				text := fmt.Sprint(writer, " ", i)
				index, err := user.OrderedLedger("l").Append(c.t.Context(), []byte(text))
				if err != nil {
					c.t.Error(err)
					return
				}
				a.note(text, index)
			}
		})
	}
	return a
}

func (a *appenders) note(text string, index uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.acknowledged[text] = strconv.FormatUint(index, 10)
	a.gap = max(a.gap, time.Since(a.last))
	a.last = time.Now()
}

// await waits for 100 more appends, and returns the longest gap since it last returned.
func (a *appenders) await() (gap time.Duration) {
	count := func() int {
		a.mu.Lock()
		defer a.mu.Unlock()
		return len(a.acknowledged)
	}
	goal := count() + 100
	eventually(a.t, "100 appends", func() bool { return count() >= goal })
	a.mu.Lock()
	defer a.mu.Unlock()
	gap = a.gap
	a.gap = 0
	return gap
}

func (a *appenders) finish() {
	a.stop.Store(true)
	a.workers.Wait()
}

// Every other victim is the leader. A killed server is started again only once ordering has resumed
// without it, and the next fault does not wait for it to catch up.
func TestAnOrderedLedgerKeepsOneOrderThroughPausesAndKills(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	load := c.startAppenders(16)
	defer load.finish()
	rng := rand.New(rand.NewPCG(1, 1))
	isKill := slices.Concat(slices.Repeat([]bool{true}, *kills), make([]bool, *pauses))
	rng.Shuffle(len(isKill), func(i, j int) { isKill[i], isKill[j] = isKill[j], isKill[i] })
	var gaps []time.Duration
	for i, kill := range isKill {
		victim := c.names[rng.IntN(len(c.names))]
		if kill && len(gaps)%2 == 0 || !kill && i%2 == 0 {
			victim = c.leader()
		}
		load.await()
		if kill {
			c.kill(victim)
			gaps = append(gaps, load.await().Round(time.Millisecond))
			c.must("add", "s", fmt.Sprint(i))
			c.serve(victim)
			continue
		}
		check(t, c.running[victim].Process.Signal(syscall.SIGSTOP))
		time.Sleep(time.Duration(700+rng.IntN(600)) * time.Millisecond)
		check(t, c.running[victim].Process.Signal(syscall.SIGCONT))
	}
	load.finish()
	t.Logf("%d appends; the longest gap after each kill: %v", len(load.acknowledged), gaps)
	if *resumption > 0 && slices.Max(gaps) > *resumption {
		t.Errorf("ordering took %v to resume", slices.Max(gaps))
	}

	entries := splitLines(c.must("ledger", "get", "--ordered", "l"))
	expectEntries(t, entries, load.acknowledged)
	if len(entries) != len(load.acknowledged) {
		t.Errorf("%d entries for %d appends", len(entries), len(load.acknowledged))
	}
	// Each server in turn is needed for the quorum, and any that had another history would say so.
	for _, name := range c.names {
		c.kill(name)
		c.must("ledger", "append", "--ordered", "later", name)
		c.must("check", "--home", c.path(name))
		c.serve(name)
	}
}
