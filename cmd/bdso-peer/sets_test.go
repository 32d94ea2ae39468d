//go:build unix

package main

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/bdso-project/bdso/node/client"
)

func TestARealFileAndABinaryComeBackExactly(t *testing.T) {
	t.Parallel()
	path, lines := realText(t)
	binary := make([]byte, client.MaxRecordSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(binary)
	for _, n := range []int{4, 5, 7, 10} {
		t.Run(fmt.Sprint(n, " servers"), func(t *testing.T) {
			c := startCluster(t, n)
			if ids := splitLines(c.must("add", "text", "--lines", path)); len(ids) != len(lines) {
				t.Errorf("%d IDs for %d lines", len(ids), len(lines))
			}
			c.expectSet("text", lines)
			id := strings.TrimSpace(c.must("add", "files", "--file", c.writeFile("binary", binary)))
			if c.must("cat", "files", id) != string(binary) {
				t.Error("cat changed the bytes")
			}
			c.terminate("s1")
		})
	}
}

func TestHasInANewProcessNeverMissesAnAdd(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	for i := range 40 {
		c.must("add", "s", fmt.Sprint(i))
		c.must("has", "s", fmt.Sprint(i))
	}
}

func TestAnyOneServerMayDieOrFreezeAndCatchesUpAlone(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	var added []string
	for _, name := range c.names {
		for _, freeze := range []bool{false, true} {
			if freeze {
				check(t, c.running[name].Process.Signal(syscall.SIGSTOP))
			} else {
				c.kill(name)
			}
			path, lines := c.writeLines(fmt.Sprint(name, freeze), 2000)
			c.must("add", "s", "--lines", path)
			added = append(added, lines...)
			c.expectSet("s", added)
			if freeze {
				check(t, c.running[name].Process.Signal(syscall.SIGCONT))
			} else {
				c.serve(name)
			}
			c.awaitHolds(name, "s", len(added))
		}
	}
}

func TestWithTwoServersDownCommandsExit3AndNameThem(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	c.must("add", "s", "before")
	c.kill("s2")
	check(t, c.running["s4"].Process.Signal(syscall.SIGSTOP))
	for _, args := range [][]string{{"add", "s", "during"}, {"get", "s"}, {"has", "s", "before"}, {"status"}} {
		r := c.run(append(args, "--timeout", "2s")...)
		for _, name := range c.names {
			if down := name == "s2" || name == "s4"; r.code != exitNoQuorum ||
				strings.Contains(r.stderr, name+" (") != down {
				t.Fatalf("%v: exit %d: %s", args, r.code, r.stderr)
			}
		}
	}
	c.serve("s2")
	c.must("add", "s", "during")
	c.expectSet("s", []string{"before", "during"})
}

func TestEveryPrintedIDSurvivesKillingAllServers(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	path, lines := c.writeLines("import", 200_000)
	add := c.command("add", "s", "--lines", path, "--timeout", "5s")
	stdout, err := add.StdoutPipe()
	check(t, err)
	check(t, add.Start())
	var printed []string
	for scanner := bufio.NewScanner(stdout); scanner.Scan(); {
		printed = append(printed, scanner.Text())
		if len(printed) == 30_000 {
			c.kill(c.names...)
		}
	}
	_ = add.Wait()
	if exitCode(add.ProcessState.ExitCode()) != exitNoQuorum || len(printed) == len(lines) {
		t.Fatalf("the import printed %d IDs and ended with %v", len(printed), add.ProcessState)
	}
	c.serve(c.names...)
	held := map[string]bool{}
	for _, line := range splitLines(c.must("get", "s")) {
		held[client.IDOf([]byte(line)).String()] = true
	}
	for i, id := range printed {
		if !held[id] {
			t.Fatalf("record %d of the %d acknowledged is gone", i+1, len(printed))
		}
	}
}

func TestAServerKilledAgainAndAgainDuringCatchUpEndsWithTheSameSet(t *testing.T) {
	t.Parallel()
	c := initCluster(t, 4)
	c.serve("s1", "s2", "s3")
	path, lines := c.writeLines("import", 250_000)
	c.must("add", "s", "--lines", path, "--quiet")
	kills := 0
	for held := 0; held < len(lines); kills++ {
		c.serve("s4")
		before := held
		eventually(t, "some progress", func() bool {
			held = c.holds("s4", "s")
			return held > before+20_000 || held == len(lines)
		})
		c.kill("s4")
	}
	t.Logf("killed %d times", kills)
	if kills < 2 {
		t.Error("it caught up before it could be killed")
	}
	c.serve("s4")
	c.kill("s1") // Now no read can do without s4.
	c.expectSet("s", lines)
}
