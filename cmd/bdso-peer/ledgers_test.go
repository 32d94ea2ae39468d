//go:build unix

package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
)

func TestALongFileReadsBackIdenticalFromBothKindsWithAServerDown(t *testing.T) {
	t.Parallel()
	_, lines := realText(t)
	lines = lines[:30_000]
	c := initCluster(t, 4, "--ordered")
	c.serve("s1", "s3", "s4")
	path := c.writeFile("lines", []byte(strings.Join(lines, "\n")))
	for _, kind := range []string{"--ordered=false", "--ordered"} {
		for i, index := range splitLines(c.must("ledger", "append", kind, "l", "--lines", path)) {
			if index != strconv.Itoa(i+1) {
				t.Fatalf("%s: line %d was given the index %s", kind, i+1, index)
			}
		}
		if got := splitLines(c.must("ledger", "get", kind, "l")); !slices.Equal(got, lines) {
			t.Errorf("%s: %d lines came back, and not the same", kind, len(got))
		}
		if got := splitLines(c.must("ledger", "get", kind, "l", "--from", "29001", "--eventual")); !slices.Equal(got,
			lines[29_000:]) {
			t.Errorf("%s: --from gave %d lines", kind, len(got))
		}
	}
}

// expectEntries checks that a ledger has no entry twice, and has every acknowledged one at
// the index that it was given.
func expectEntries(t *testing.T, entries []string, acknowledged map[string]string) {
	t.Helper()
	if len(slices.Compact(slices.Sorted(slices.Values(entries)))) != len(entries) {
		t.Error("an entry is doubled")
	}
	for text, printed := range acknowledged {
		if index, _ := strconv.Atoi(printed); index < 1 || index > len(entries) || entries[index-1] != text {
			t.Fatalf("%q is not at index %q of %d", strings.TrimSpace(text), printed, len(entries))
		}
	}
}

func TestKilledAndSimultaneousAppendsLeaveTheLedgerWhole(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	acknowledged := map[string]string{}
	// Kills are spread over the time that a whole append takes on this machine.
	c.must("ledger", "append", "l", "warm")
	path, _ := c.writeLines("timed", 3000)
	began := time.Now()
	c.must("ledger", "append", "l", "--lines", path)
	whole := time.Since(began)
	rng := rand.New(rand.NewPCG(1, 1))
	cutShort := 0
	for i := range 50 {
		path, lines := c.writeLines(fmt.Sprint("killed", i), 3000)
		cmd := c.command("ledger", "append", "l", "--lines", path)
		timer := time.AfterFunc(time.Hour, func() { _ = cmd.Process.Kill() })
		var stdout strings.Builder
		cmd.Stdout = &stdout
		check(t, cmd.Start())
		timer.Reset(time.Duration(rng.Int64N(int64(whole * 3 / 2))))
		if cmd.Wait() != nil {
			cutShort++
			if cmd.ProcessState.Exited() {
				t.Fatalf("append %d failed by itself: %v", i, cmd.ProcessState)
			}
		}
		timer.Stop()
		printed := strings.Split(stdout.String(), "\n")
		for j, index := range printed[:len(printed)-1] {
			acknowledged[lines[j]] = index
		}
	}
	var mu sync.Mutex
	var appends sync.WaitGroup
	for i := range 8 {
		appends.Go(func() {
			text := fmt.Sprint("at once ", i)
			r := c.run("ledger", "append", "l", text)
			mu.Lock()
			defer mu.Unlock()
			acknowledged[text] = strings.TrimSpace(r.stdout)
		})
	}
	appends.Wait()
	acknowledged["last"] = strings.TrimSpace(c.must("ledger", "append", "l", "last"))
	r := c.run("ledger", "get", "l")
	if r.code != exitDone || r.stderr != "" || cutShort == 0 {
		t.Fatalf("after %d kills: exit %d: %s", cutShort, r.code, r.stderr)
	}
	expectEntries(t, splitLines(r.stdout), acknowledged)
}

func TestAnAppendThatTimedOutCanBeRetriedSafely(t *testing.T) {
	t.Parallel()
	c := initCluster(t, 4, "--ordered")
	c.serve("s1", "s2")
	r := c.run("ledger", "append", "--ordered", "l", "once", "--timeout", "1s")
	token := regexp.MustCompile(`--retry (\w+)`).FindStringSubmatch(r.stderr)
	if r.code != exitNoQuorum || token == nil {
		t.Fatalf("exit %d: %s", r.code, r.stderr)
	}
	c.serve("s3", "s4")
	for range 2 {
		if index := c.must("ledger", "append", "--ordered", "l", "once", "--retry", token[1]); index != "1\n" {
			t.Errorf("the retry was given the index %q", index)
		}
	}
	if got := c.must("ledger", "get", "--ordered", "l"); got != "once\n" {
		t.Errorf("the ledger has %q", got)
	}
}

func TestFollowPrintsEachNewEntry(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	for _, kind := range []string{"--ordered=false", "--ordered"} {
		c.must("ledger", "append", kind, "l", "1", "2")
		c.spawn(kind, "ledger", "get", kind, "l", "--follow", "--from", "2")
		for _, want := range []string{"2\n", "2\n3\n", "2\n3\n4\n"} {
			eventually(t, want, func() bool {
				got, _ := os.ReadFile(c.path(kind + ".log"))
				return string(got) == want
			})
			c.must("ledger", "append", kind, "l", fmt.Sprint(len(want)/2+2))
		}
		c.terminate(kind)
	}
}

// offer has servers endorse an entry of the client's ledger, behind the client's back.
func (c *cluster) offer(name protocols.Name, after ledger.Head, text string, servers ...string) {
	key, keyErr := c.dir.Client().Key()
	cluster, clusterErr := c.dir.Cluster()
	check(c.t, errors.Join(keyErr, clusterErr))
	header := protocols.Header{Kind: protocols.KindAppend, Name: name, First: after.Length + 1, Previous: after.Hash}
	r, err := protocols.SignRequest(key, cluster.ID(), header, [][]byte{[]byte(text)})
	check(c.t, err)
	for _, server := range servers {
		eventually(c.t, server+" to accept", func() bool {
			return c.dir.Offer(c.t.Context(), server, r.Request()) == nil
		})
	}
}

func TestAnOwnerThatSignsTwoEntriesGetsExit4AndAFrozenLedger(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	c.must("ledger", "append", "l", "one")
	c.offer("warm", ledger.Head{}, "all four are ready to endorse", c.names...)
	// Each half endorses its own entry, and is killed before the other half runs again.
	head := ledger.Head{}.Next(client.IDOf([]byte("one")))
	signal := func(signal syscall.Signal) {
		check(t, errors.Join(c.running["s3"].Process.Signal(signal), c.running["s4"].Process.Signal(signal)))
	}
	signal(syscall.SIGSTOP)
	c.offer("l", head, "first", "s1", "s2")
	c.kill("s1", "s2")
	signal(syscall.SIGCONT)
	c.offer("l", head, "second", "s3", "s4")
	c.serve("s1", "s2")

	if r := c.run("ledger", "append", "l", "more"); r.code != exitRefused || !strings.Contains(r.stderr, "conflict") {
		t.Errorf("append: exit %d: %s", r.code, r.stderr)
	}
	eventually(t, "get to say that it is frozen", func() bool {
		r := c.run("ledger", "get", "l")
		return r.code == exitDone && r.stdout == "one\n" && strings.Contains(r.stderr, "frozen")
	})
	if shown := c.must("ledger", "conflict", "l"); !strings.Contains(shown, `entry 2: "first"`) ||
		!strings.Contains(shown, `entry 2: "second"`) {
		t.Errorf("the conflict is shown as %s", shown)
	}
	c.must("ledger", "append", "another", "x")
}
