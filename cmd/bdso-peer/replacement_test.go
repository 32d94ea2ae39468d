//go:build unix

package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestEveryServerIsReplacedUnderLoad(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	bank := startCluster(t, 1)
	// The cluster coordinates one deal, and is a target of the other.
	markets := map[string]*market{"car-1": halfAccept("car-1", c, c, bank), "car-2": halfAccept("car-2", bank, c, bank)}
	c.must("add", writersSet, "first", "--receipt", c.path("receipt"))
	watched := splitLines(c.must("watch", writersSet, "--once", "--json"))
	cursor := decodeLines[struct{ Cursor string }](t, watched[0])[0].Cursor
	retry := []string{"ledger", "append", "--ordered", "bids", "120", "130", "--retry", "kept"}
	c.must(retry...)
	check(t, os.CopyFS(c.path("idle"), os.DirFS(string(c.dir.Client()))))
	check(t, os.Chmod(c.dir.Home("idle").KeyPath(), 0o600))
	c.strandAppend("diary", "stored", "stranded")
	c.serve("s2", "s3", "s4")

	v := version{c, "busy"}
	load := &upgrade{t: t}
	for _, kind := range []writeKind{setWrite, ledgerWrite, orderedWrite} {
		load.startWriter(v, v, kind)
	}
	finishImport := c.startImport("bulk")
	for i, leaver := range []string{"s1", "s2", "s3", "s4"} {
		stayers := slices.Clone(c.names[i+1:])
		joiner := fmt.Sprint("s", i+5)
		flags := []string{"--remove", leaver, c.newcomer(joiner, stayers[0])}
		if c.running[leaver] == nil {
			flags = append(flags, "--absent", leaver)
		}
		plan := c.propose("plan-"+joiner, flags...)
		c.approve(plan, stayers...)
		c.learn(joiner, plan)
		c.apply(plan, stayers[0])
	}
	load.awaitWrites(setWrite, ledgerWrite, orderedWrite)
	load.stopWriters()
	imported := finishImport()

	c.expectMembers("idle", 4, "s5", "s6", "s7", "s8")
	c.expectEnd(c.run("verify", c.path("receipt"), "first", "--strict", "--home", c.path("idle")),
		exitDone, "in epoch 0")
	c.expectRemoved("s2")

	added := slices.Sorted(maps.Keys(load.acknowledged(setWrite)))
	c.expectSet(writersSet, append(added, "first"))
	c.expectSet("bulk", imported)
	v.expectLedger(load.acknowledged(ledgerWrite), v.name)
	v.expectLedger(load.acknowledged(orderedWrite), "--ordered", writersOrdered)
	rest := splitLines(c.must("watch", writersSet, "--once", "--cursor", cursor))
	expectLines(t, "from the cursor", slices.Sorted(slices.Values(rest)), added...)
	expectLines(t, "the retry's indexes", splitLines(c.must(retry...)), "1", "2")
	expectLines(t, "the bids", splitLines(c.must("ledger", "get", "--ordered", "bids")), "120", "130")
	expectLines(t, "the diary", splitLines(c.must("ledger", "get", "diary")), "stored")
	c.must("ledger", "resume", "diary")
	expectLines(t, "the resumed diary", splitLines(c.must("ledger", "get", "diary")), "stored", "stranded")
	for car, m := range markets {
		m.expectLanded(car, 0)
		m.accept("buyer", m.path(car))
		m.expectLanded(car, 1)
	}

	c.rebuild("s5")
	c.awaitPage("s5", "/metrics", http.StatusOK, "^bdso_recovered 1")
	c.kill("s6") // Now nothing can do without the restored server.
	c.must("add", "bulk", "last")
	c.expectSet("bulk", append(imported, "last"))
	c.must("check", "--home", c.path("s5-rebuilt"))

	// A target that is restored must not go back to counting the coordinator's former members.
	file, err := c.dir.Client().Cluster()
	check(t, err)
	kept := filepath.Join("coordinators", file.ID().String()+".toml")
	bank.rebuild("s1")
	if !bytes.Equal(c.readFile(bank.dir.Home("s1").Path(kept)), c.readFile(bank.dir.Home("s1-rebuilt").Path(kept))) {
		t.Errorf("the restored %s differs", kept)
	}
}

// halfAccept returns a market with a sale that only the seller has accepted.
func halfAccept(car string, coordinator, deeds, payments *cluster) *market {
	m := &market{coordinator, deeds, payments, map[string]string{}}
	for party, target := range map[string]*cluster{"seller": deeds, "buyer": payments} {
		_, m.ids[party] = m.newUser(party, "deal")
		if target != coordinator {
			m.onEach("cluster", "add-target", target.clusterFile())
			target.onEach("access", "grant", m.ids[party], "deal")
			target.onEach("access", "trust", m.clusterFile())
		}
	}
	m.accept("seller", m.sale(car), "--no-wait")
	return m
}

// strandAppend appends one entry, kills every server, and leaves the next entry in the client's journal alone.
func (c *cluster) strandAppend(ledger, first, second string) {
	c.t.Helper()
	cmd := c.command("ledger", "append", ledger, "--lines", "-")
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	check(c.t, errors.Join(inErr, outErr, cmd.Start()))
	c.running["append"] = cmd
	_, inErr = fmt.Fprintln(in, first)
	_, outErr = bufio.NewReader(out).ReadString('\n')
	check(c.t, errors.Join(inErr, outErr))
	c.kill(c.names...)
	_, inErr = fmt.Fprintln(in, second)
	check(c.t, inErr)
	eventually(c.t, "the entry to be in the journal", func() bool {
		paths, _ := filepath.Glob(c.dir.Client().Path("journal", "*", "*", "*", "*.request"))
		return slices.ContainsFunc(paths, func(path string) bool {
			data, _ := os.ReadFile(path)
			return bytes.Contains(data, []byte(second))
		})
	})
	c.kill("append")
}

// startImport feeds lines to one add until finish is called, which checks that it ends well and returns them.
func (c *cluster) startImport(set string) (finish func() []string) {
	cmd := c.command("add", set, "--lines", "-", "--quiet")
	var said strings.Builder
	cmd.Stderr = &said
	in, err := cmd.StdinPipe()
	check(c.t, errors.Join(err, cmd.Start()))
	c.running["import"] = cmd
	enough := make(chan struct{})
	fed := make(chan []string, 1)
	go func() {
		var lines []string
		defer func() { fed <- lines }()
		defer in.Close()
		for {
			for range 20 {
				lines = append(lines, fmt.Sprint("line ", len(lines)))
			}
			if _, err := fmt.Fprintln(in, strings.Join(lines[len(lines)-20:], "\n")); err != nil {
				return
			}
			select {
			case <-enough:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}()
	return func() []string {
		close(enough)
		lines := <-fed
		delete(c.running, "import")
		if err := cmd.Wait(); err != nil {
			c.t.Fatalf("the import: %v: %s", err, said.String())
		}
		return lines
	}
}

// expectRemoved checks that a server says that it has been removed, and that its data can still be read.
func (c *cluster) expectRemoved(server string) {
	c.t.Helper()
	c.awaitPage(server, "/readyz", http.StatusServiceUnavailable, "it has been removed")
	c.awaitPage(server, "/metrics", http.StatusOK, "^bdso_member 0")
	c.expectEnd(c.run("members", "status", "--home", c.path(server)), exitDone, "has been removed")
	c.expectEnd(c.run("export", "--local", "-", "--home", c.path(server)), exitDone, `"first"`, `"130"`)
}

// rebuild runs a server from a backup of itself, in the home NAME-rebuilt.
func (c *cluster) rebuild(server string) {
	c.t.Helper()
	home := c.dir.Home(server + "-rebuilt")
	listen, _, _ := strings.Cut(c.address(server), "/p2p/")
	c.must("backup", c.path("backup"), "--home", c.path(server))
	c.kill(server)
	check(c.t, os.Mkdir(string(home), 0o700))
	check(c.t, os.Rename(c.dir.Home(server).KeyPath(), home.KeyPath()))
	c.must("restore", c.path("backup"), "--home", string(home))
	c.spawn(server, "serve", "--listen", listen, "--home", string(home))
}
