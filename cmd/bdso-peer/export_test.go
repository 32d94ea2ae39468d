package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/bdso-project/bdso/node/client"
)

// recordLines returns an export less its first and last lines.
func recordLines(export string) []string {
	lines := splitLines(export)
	return lines[1 : len(lines)-1]
}

// pipeInto runs a command that reads text from a pipe.
func (c *cluster) pipeInto(text string, args ...string) string {
	c.t.Helper()
	cmd := c.command(args...)
	cmd.Stdin = strings.NewReader(text)
	out, err := cmd.CombinedOutput()
	if err != nil {
		c.t.Fatalf("%v: %v: %s", args, err, out)
	}
	return string(out)
}

// sibling starts a cluster of one in which this cluster's client has its own key.
func (c *cluster) sibling(flags ...string) *cluster {
	other := initCluster(c.t, 1, flags...)
	key, err := os.ReadFile(c.dir.Client().KeyPath())
	check(c.t, err)
	check(c.t, os.WriteFile(other.dir.Client().KeyPath(), key, 0o600))
	other.onEach("access", "grant", c.id(), "read,write")
	other.serve("s1")
	return other
}

// imported returns a line for each part: its name, how many entries were new, and any reason for leaving it alone.
func (c *cluster) imported(path string) (lines []string) {
	c.t.Helper()
	for _, r := range decodeLines[client.Imported](c.t, c.must("import", path, "--json")) {
		lines = append(lines, strings.TrimSpace(fmt.Sprint(r.Name, " ", r.Appended, " ", r.Skipped)))
	}
	return lines
}

func expectLines(t *testing.T, what string, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %.200q, want %.200q", what, got, want)
	}
}

func TestAnExportIsImportedWithNothingLost(t *testing.T) {
	t.Parallel()
	from := startCluster(t, 4, "--ordered")
	to := from.sibling("--ordered")
	odd := []string{"", "two\nlines\r", "\x00\xff", "\ufeff\u2028\x1b", "\x7f\u009b", strings.Repeat("\x01", 1<<20)}
	for _, record := range odd {
		from.must("add", "a", "--file", from.writeFile("odd", []byte(record)))
	}
	large := from.writeFile("large", []byte(strings.Repeat("x", 1<<20)))
	for _, p := range []place{ledgerPlace("b"), ledgerPlace("c", "--ordered")} {
		from.must(append(p.write, "begun", "", "begun")...)
		from.must(append(p.write, "--file", large)...)
		to.must(append(p.write, "begun")...)
	}
	from.must("ledger", "append", "--ordered", "d", "1", "2")
	path := from.path("all.jsonl")
	if said := from.must("export", path); !strings.HasPrefix(said, "Wrote 16 records") {
		t.Errorf("it said %q", said)
	}
	from.expect(exitLocal, "exists", "export", path)
	from.must("verify", path, "--file", large)
	from.expect(exitNo, "not for that record", "verify", path, "never")
	to.expect(exitNo, "from cluster", "verify", path)

	expectLines(t, "the import", to.imported(path), "a 0", "b 3", "c 3", "d 2")
	expectLines(t, "its repeat", to.imported(path), "a 0", "b 0", "c 0", "d 0")
	text, err := os.ReadFile(path)
	check(t, err)
	if strings.ContainsAny(string(text), "\x1b\x7f\u009b") {
		t.Error("the export has a control that a terminal would obey")
	}
	expectLines(t, "the copy", recordLines(to.must("export", "-")), recordLines(string(text))...)
	expectLines(t, "the set", splitLines(to.must("get", "a", "--json")), splitLines(from.must("get", "a", "--json"))...)

	// Each ledger here is longer, shorter or as long, and begins alike or does not.
	for name, entries := range map[string][]string{"e": {"1", "2", "3"}, "f": {"1", "x", "3"}, "g": {"x"}} {
		from.must("ledger", "append", name, "1", "2")
		to.must(append([]string{"ledger", "append", name}, entries...)...)
	}
	home, buyer := from.newUser("buyer", "read,write", "e", "h")
	from.must("ledger", "append", "h", "1", "--home", home)
	from.must("export", from.path("some"), "e", "f", "g", buyer+"/h")
	const differs = " 0 the ledger here has other entries"
	expectLines(t, "other ledgers", to.imported(from.path("some")),
		"e 0", "f"+differs, "g"+differs, "h 0 only its owner's key can append to it")
	expectLines(t, "a ledger left alone", splitLines(to.must("ledger", "get", "g")), "x")
	from.expect(exitNo, "no set or ledger mistyped", "export", from.path("none"), "a", "mistyped")
	if _, err := os.Stat(from.path("none")); err == nil {
		t.Error("a failed export left a file")
	}

	part := from.expect(exitDone, "may not read every", "export", "-", "--home", home)
	if sealed := from.findings(part)[0]; sealed.Whole || sealed.Count != 3 {
		t.Errorf("for a key that may read two ledgers, the seal says %+v", sealed)
	}
	from.must("add", "piped", "x")
	piped := from.must("export", "-", "piped")
	from.pipeInto(piped, "verify", "-", "x")
	to.pipeInto(piped, "import", "-")
	to.expectSet("piped", []string{"x"})
}

func TestAnExportWithAnyLineDroppedDoubledOrChangedIsRefused(t *testing.T) {
	t.Parallel()
	from := startCluster(t, 1, "--ordered")
	to := from.sibling("--ordered")
	for _, p := range []place{setPlace("a"), ledgerPlace("b"), ledgerPlace("c", "--ordered")} {
		from.must(append(p.write, "same", "other")...)
	}
	lines := splitLines(from.must("export", "-"))
	// A changed record has its right ID.
	changer := strings.NewReplacer(`"same"`, `"new"`, `"other"`, `"new"`, `"count":6`, `"count":5`, `"export"`, `"set"`,
		client.IDOf([]byte("same")).String(), client.IDOf([]byte("new")).String(),
		client.IDOf([]byte("other")).String(), client.IDOf([]byte("new")).String())
	for i, line := range lines {
		for _, instead := range [][]string{nil, {line, line}, {changer.Replace(line)}} {
			path := from.writeFile("bad", []byte(strings.Join(slices.Concat(lines[:i], instead, lines[i+1:]), "\n")))
			from.expect(exitNo, "invalid", "verify", path)
			to.expect(exitLocal, "Nothing was written", "import", path)
		}
	}
	from.expect(exitNo, "without its export", "verify", from.writeFile("seal", []byte(lines[len(lines)-1])))
	unsigned := strings.Replace(strings.Join(lines, "\n"), `"whole":true,`, "", 1)
	from.expect(exitLocal, "Nothing was written", "import", from.writeFile("unsigned", []byte(unsigned)))
	if listed := to.must("ls", "--json"); listed != "" || len(lines) != 8 {
		t.Errorf("of %d lines, it has imported %s", len(lines), listed)
	}
}

func TestExportsUnderWritesAndWithNoQuorum(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	places := []place{setPlace("a"), ledgerPlace("b"), ledgerPlace("c", "--ordered")}
	finished := make([]atomic.Int64, len(places))
	var isOver atomic.Bool
	var writers sync.WaitGroup
	stopWriters := func() {
		isOver.Store(true)
		writers.Wait()
	}
	defer stopWriters()
	for i, p := range places {
		writers.Go(func() {
			for !isOver.Load() {
				if r := c.run(append(p.write, fmt.Sprint(i, "-", finished[i].Load()+1))...); r.code != exitDone {
					t.Errorf("%v: %s", p.write, r.stderr)
					return
				}
				finished[i].Add(1)
			}
		})
	}
	latest := func() (texts []string) {
		for i := range finished {
			eventually(t, "a write", func() bool { return finished[i].Load() > 0 })
			texts = append(texts, fmt.Sprint(`"`, i, "-", finished[i].Load(), `"`))
		}
		return texts
	}
	var export string
	for round := range 5 {
		if round == 4 {
			stopWriters()
		}
		due := latest()
		r := c.run("export", "-")
		export = r.stdout
		isMissing := func(text string) bool { return !strings.Contains(export, text) }
		if r.stderr != "" || slices.ContainsFunc(due, isMissing) || !c.findings(export)[0].Whole {
			t.Fatalf("after %v, it said %q and exported %s", due, r.stderr, export)
		}
	}

	local := []string{"export", "--local", "-", "--home", c.path("s1")}
	eventually(t, "s1 to hold all", func() bool {
		return slices.Equal(recordLines(c.must(local...)), recordLines(export))
	})
	c.kill("s3", "s4")
	c.expect(exitNoQuorum, "export --local", "export", "-", "--timeout", "300ms")
	running := c.must(local...)
	named := c.must(append(local, "b")...)
	c.expect(exitLocal, "no set or ledger mistyped", append(local, "mistyped")...)
	c.kill("s1", "s2")
	expectLines(t, "running", recordLines(running), recordLines(export)...)
	expectLines(t, "stopped", splitLines(c.must(local...)), splitLines(running)...)
	if c.must(append(local, "b")...) != named || int64(len(recordLines(named))) != finished[1].Load() {
		t.Errorf("of one ledger, it exported %s", named)
	}
	said := c.must("export", "--local", c.path("own"), "--home", c.path("s1"))
	if !strings.HasPrefix(said, fmt.Sprint("Wrote ", len(recordLines(export)), " records")) {
		t.Errorf("it said %q", said)
	}
	c.expect(exitNo, "has no seal", "verify", c.path("own"))
	to := c.sibling("--ordered")
	to.expect(exitDone, "no seal", "import", c.path("own"))
	expectLines(t, "the copy", recordLines(to.must("export", "-")), recordLines(export)...)
}
