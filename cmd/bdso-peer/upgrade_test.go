//go:build unix

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
)

// releaseCommit is the release that a cluster must be able to upgrade from.
const releaseCommit = "cea8ec80794d9bec0332dddab3c47d05d782047e"

// buildRelease builds the release's bdso-peer from the history, and returns its path.
func buildRelease(t *testing.T) string {
	t.Helper()
	if testing.Short() {
		t.Skip("-short leaves out building the release")
	}
	err := exec.Command("git", "-C", "../..", "cat-file", "-e", releaseCommit+"^{commit}").Run()
	if err != nil {
		t.Skipf("this test needs git, and the release's commit %.7s in the history: %v", releaseCommit, err)
	}
	program, err := builtRelease()
	check(t, err)
	return program
}

// builtRelease builds it once for all tests, beside their own bdso-peer, in a directory that TestMain removes.
var builtRelease = sync.OnceValues(func() (string, error) {
	current, err := exec.LookPath("bdso-peer")
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(filepath.Dir(current), "release")
	if err != nil {
		return "", err
	}
	archive := filepath.Join(dir, "release.tar")
	program := filepath.Join(dir, "bdso-peer-release")
	for _, command := range [][]string{
		{"git", "-C", "../..", "archive", "--output", archive, releaseCommit},
		{"tar", "-C", dir, "-xf", archive},
		{"go", "-C", dir, "build", "-buildvcs=false", "-o", program, "./cmd/bdso-peer"},
	} {
		out, err := exec.Command(command[0], command[1:]...).CombinedOutput()
		if err != nil {
			return "", fmt.Errorf("%v: %w\n%s", command, err, out)
		}
	}
	return program, nil
})

// A version is a cluster as one binary works with it. Both versions share its homes and processes.
type version struct {
	*cluster
	name string
}

// An upgrade is a cluster of four that the release has made, and what the release has left behind.
type upgrade struct {
	t                 *testing.T
	released, current version
	writers           []*writer
	// parties has the IDs of the buyer and the seller.
	parties map[string]string
	// cursor is just after the record beforeCursor, in the set that the writers add to.
	cursor, beforeCursor string
}

func (u *upgrade) versions() []version { return []version{u.released, u.current} }

// The two versions need not order together. Whichever has three servers orders, so ordered appends
// may pause while each has two. Nothing else may pause.
func TestAClusterUpgradesFromTheReleaseOneServerAtATime(t *testing.T) {
	t.Parallel()
	u := startReleasedCluster(t)
	u.makeReceipts(u.released, "before")
	stored := time.Now()
	u.storeToken()
	u.takeCursor()
	u.halfAcceptDeals()
	u.startWriters()
	u.awaitWrites(setWrite, ledgerWrite, orderedWrite)
	u.released.must("backup", u.released.path("backup"), "--home", u.released.path("s1"))

	for i, server := range u.current.names {
		t.Log("upgrading", server)
		u.released.kill(server)
		u.current.serve(server)
		u.awaitHealth(server)
		upgraded := i + 1
		if upgraded == 2 {
			u.awaitWrites(setWrite, ledgerWrite)
			continue
		}
		u.awaitWrites(setWrite, ledgerWrite, orderedWrite)
		u.expectTokenHolds()
		u.awaitFollowing(i)
	}
	u.stopWriters()
	u.expectTokenResumes()

	u.expectWrites()
	u.expectCursorResumes()
	u.makeReceipts(u.current, "after")
	u.expectReceiptsVerify("before")
	u.expectReceiptsVerify("after")
	u.expectOldDetails("before", stored)
	u.expectDealsComplete()
	u.current.onEach("check")
	u.expectNoWayBack()
	u.expectBackupRestores()
}

func startReleasedCluster(t *testing.T) *upgrade {
	released := initClusterWith(t, buildRelease(t), 4, "--ordered")
	current := *released
	current.program = ""
	u := &upgrade{
		t:        t,
		released: version{released, "released"},
		current:  version{&current, "current"},
		parties:  map[string]string{},
	}
	released.serve(released.names...)
	for _, server := range released.names {
		eventually(t, server+" to start", func() bool {
			return released.run("health", "--home", released.path(server)).code == exitDone
		})
	}
	return u
}

func (u *upgrade) awaitHealth(home string) {
	u.t.Helper()
	eventually(u.t, home+" to be healthy", func() bool {
		return u.current.run("health", "--home", u.current.path(home)).code == exitDone
	})
}

// awaitFollowing waits until a server has stored all that any had, whichever version ordered it.
func (u *upgrade) awaitFollowing(server int) {
	statuses := func() []client.ServerStatus {
		return decodeLines[client.ServerStatus](u.t, u.current.must("status", "--json"))
	}
	var goal uint64
	for _, s := range statuses() {
		goal = max(goal, s.Height)
	}
	eventually(u.t, "the upgraded server to follow", func() bool { return statuses()[server].Height >= goal })
}

// expectNoWayBack checks that the release refuses a store in which it would not see the votes.
func (u *upgrade) expectNoWayBack() {
	u.current.kill("s4")
	r := u.released.run("serve", "--home", u.released.path("s4"))
	if r.code != exitLocal || !strings.Contains(r.stderr, "newer than this program's") {
		u.t.Fatalf("the release, on an upgraded store: exit %d: %s", r.code, r.stderr)
	}
	u.current.serve("s4")
}

// receiptWrites has the command that makes each kind of receipt, less its record.
var receiptWrites = map[string][]string{
	"set":     {"add", "contracts"},
	"ledger":  {"ledger", "append", "contracts"},
	"ordered": {"ledger", "append", "--ordered", "contracts"},
}

func (u *upgrade) receiptPath(record, kind string) string {
	return u.current.path(record + "-" + kind + ".receipt")
}

func (u *upgrade) makeReceipts(v version, record string) {
	for kind, write := range receiptWrites {
		v.must(slices.Concat(write, []string{record, "--receipt", u.receiptPath(record, kind)})...)
	}
}

func (u *upgrade) expectReceiptsVerify(record string) {
	for _, v := range u.versions() {
		for kind := range receiptWrites {
			v.must("verify", u.receiptPath(record, kind), record)
		}
	}
}

// expectOldDetails checks that what the release stored has its author, and no time before it was stored.
func (u *upgrade) expectOldDetails(record string, stored time.Time) {
	c := u.current
	for _, p := range []place{setPlace("contracts"), ledgerPlace("contracts"), ledgerPlace("contracts", "--ordered")} {
		c.expectDetails(p, record, c.id(), stored)
		u.released.must("verify", c.writeFile("later.receipt", []byte(c.must(p.receipt(1, record)...))), record)
	}
}

func appendWithToken(v version) string {
	return v.must("ledger", "append", "--ordered", "bids", "120", "130", "--retry", "kept")
}

func (u *upgrade) storeToken() {
	u.released.must("ledger", "append", "--ordered", "bids", "110")
	appendWithToken(u.released)
	u.released.must("ledger", "append", "--ordered", "bids", "140")
	u.released.must("ledger", "append", "--ordered", "cut", "1", "2", "3", "--retry", "t")
	u.released.must("ledger", "append", "--ordered", "cut", "between")
}

// expectTokenResumes finishes an append that was cut short under the release.
func (u *upgrade) expectTokenResumes() {
	indexes := u.current.must("ledger", "append", "--ordered", "cut", "1", "2", "3", "4", "5", "--retry", "t")
	entries := u.released.must("ledger", "get", "--ordered", "cut")
	if indexes != "1\n2\n3\n5\n6\n" || entries != "1\n2\n3\nbetween\n4\n5\n" {
		u.t.Fatalf("the retry was given the indexes %q, and the ledger has %q", indexes, entries)
	}
}

// expectTokenHolds checks that repeating the release's append gives its indexes, and appends nothing.
func (u *upgrade) expectTokenHolds() {
	u.t.Helper()
	for _, v := range u.versions() {
		indexes := appendWithToken(v)
		if indexes != "2\n3\n" {
			u.t.Fatalf("the %s client's retry was given the indexes %q", v.name, indexes)
		}
		entries := v.must("ledger", "get", "--ordered", "bids")
		if entries != "110\n120\n130\n140\n" {
			u.t.Fatalf("after the %s client's retry, the ledger has %q", v.name, entries)
		}
	}
}

// firstRecords are in the writers' set before they start.
var firstRecords = []string{"one", "two", "three"}

func (u *upgrade) takeCursor() {
	c := u.released
	c.must(append([]string{"add", writersSet}, firstRecords...)...)
	c.spawn("watch", "watch", writersSet, "--json")
	eventually(u.t, "the watch to print", func() bool { return len(c.watched("watch")) > 0 })
	c.terminate("watch")
	first := c.watched("watch")[0]
	u.cursor = first.Cursor
	u.beforeCursor = *first.Text
}

func (u *upgrade) expectCursorResumes() {
	want := slices.DeleteFunc(u.added(), func(text string) bool { return text == u.beforeCursor })
	slices.Sort(want)
	for _, v := range u.versions() {
		name := "watch-" + v.name
		v.spawn(name, "watch", writersSet, "--json", "--cursor", u.cursor)
		eventually(u.t, name+" to print the rest", func() bool { return len(v.watched(name)) >= len(want) })
		v.terminate(name)
		var got []string
		for _, record := range v.watched(name) {
			got = append(got, *record.Text)
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			u.t.Fatalf("from the release's cursor, the %s client printed %q, want %q", v.name, got, want)
		}
	}
}

// market returns a market in which the one cluster coordinates, and is both targets.
func (u *upgrade) market(v version) *market {
	return &market{cluster: v.cluster, deeds: v.cluster, payments: v.cluster, ids: u.parties}
}

// carOf names the sale that the buyer will accept with a version's client.
func carOf(v version) string { return "car-" + v.name }

func (u *upgrade) halfAcceptDeals() {
	m := u.market(u.released)
	for _, party := range []string{"seller", "buyer"} {
		u.parties[party] = strings.TrimSpace(m.must("keygen", "--home", m.path(party)))
		m.must("join", "--home", m.path(party), m.address("s1"))
		m.onEach("access", "grant", u.parties[party], "deal")
	}
	for _, v := range u.versions() {
		sale := m.sale(carOf(v))
		m.accept("seller", sale, "--no-wait")
		m.awaitStatus(sale, exitNo, "waiting for acceptance by "+u.parties["buyer"])
	}
}

func (u *upgrade) expectDealsComplete() {
	for _, buyer := range u.versions() {
		m := u.market(buyer)
		car := carOf(buyer)
		receipt := m.path(car + ".receipt")
		m.expectLanded(car, 0)
		m.accept("buyer", m.path(car), "--receipt", receipt)
		for _, reader := range u.versions() {
			u.market(reader).expectLanded(car, 1)
			reader.must("verify", receipt, "--deal", m.path(car))
		}
	}
}

// expectBackupRestores rebuilds s1 from the backup that the release took of it.
func (u *upgrade) expectBackupRestores() {
	c := u.current
	home := c.dir.Home("rebuilt")
	c.kill("s1")
	check(u.t, os.Mkdir(string(home), 0o700))
	check(u.t, os.Rename(c.dir.Home("s1").KeyPath(), home.KeyPath()))
	c.must("restore", c.path("backup"), "--home", string(home))
	restored := u.census("rebuilt")
	if restored.Records == 0 || restored.Entries == 0 {
		u.t.Fatalf("the backup holds only %+v", restored)
	}
	c.spawn("s1", "serve", "--home", string(home))
	u.awaitHealth("rebuilt")

	c.kill("s2") // Now nothing can do without the restored server.
	u.expectWrites()
	u.expectTokenHolds()
	u.makeReceipts(u.current, "restored")
	u.expectReceiptsVerify("restored")
	got := u.census("rebuilt")
	want := u.census("s3")
	if got.Records != want.Records || got.Entries != want.Entries {
		u.t.Fatalf("the restored server holds %+v, and s3 holds %+v", got, want)
	}
}

// census runs check on a home, and returns what it counted.
func (u *upgrade) census(home string) node.Census {
	u.t.Helper()
	return decodeLines[node.Census](u.t, u.current.must("check", "--json", "--home", u.current.path(home)))[0]
}
