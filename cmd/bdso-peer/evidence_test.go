package main

import (
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/node/client"
)

// expect runs a command, and demands an exit code and some words on standard error.
func (c *cluster) expect(code exitCode, words string, args ...string) (stdout string) {
	c.t.Helper()
	r := c.run(args...)
	if r.code != code || !strings.Contains(r.stderr, words) {
		c.t.Fatalf("%v: exit %d: %s; wanted %d and %q", args, r.code, r.stderr, code, words)
	}
	return r.stdout
}

func TestManyLinesAreLookedUpInOrder(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	path, lines := c.writeLines("all", 10_000)
	c.must("add", "s", "--lines", path, "--quiet")
	if got := c.must("has", "s", "--lines", path); got != strings.Repeat("yes\n", len(lines)) {
		t.Errorf("%d of %d are there", strings.Count(got, "yes"), len(lines))
	}
	mixed := c.writeFile("mixed", []byte(lines[7]+"\r\nnever\r\n\r\n"+lines[7]+"\r\nnever"))
	if got := c.expect(exitNo, "", "has", "s", "--lines", mixed); got != "yes\nno\nyes\nno\n" {
		t.Errorf("got %q", got)
	}
	c.expect(exitLocal, "not both", "has", "s", "text", "--lines", mixed)
	c.expect(exitLocal, "line 2", "has", "s", "--lines", c.writeFile("bad", []byte("a\n\xff\n")))
}

func TestWhatGetPrintsAsJSONIsAddedAgainWhole(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1)
	for i, record := range []string{"", "two\nlines\r", "\x00\xff", "\ufeff\u2028\x7f", strings.Repeat("\x01", 1<<20)} {
		c.must("add", "from", "--file", c.writeFile(fmt.Sprint("record", i), []byte(record)))
	}
	printed := c.must("get", "from", "--json")
	c.must("add", "to", "--jsonl", c.writeFile("all.jsonl", []byte(printed)))
	if again := c.must("get", "to", "--json"); again != printed || len(splitLines(again)) != 5 {
		t.Error("the copy differs")
	}
	otherID := client.IDOf([]byte("other")).String()
	for i, line := range []string{
		`{"text": "a", "id": "` + otherID + `"}`, `{"text": "a", "size": 2}`, `{"text": "a", "TEXT": "b"}`,
		`{"text": "a", "base64": "YQ=="}`, `{"id": "` + otherID + `"}`, `{"text": "\ud800"}`, `{"text": "a"} 1`, `null`,
	} {
		path := c.writeFile(fmt.Sprint("bad", i), []byte(`{"text": "good"}`+"\n"+line))
		c.expect(exitLocal, "line 2", "add", "refused", "--jsonl", path)
	}
	c.expect(exitNo, "", "has", "refused", "good")
}

func TestFilesOfAnySizeAndFoldersAreNotarisedByDigest(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	check(t, os.MkdirAll(c.path("scans/deep/empty"), 0o700))
	large := make([]byte, 3<<20)
	largePath := c.writeFile("scans/deep/large", large)
	smallPath := c.writeFile("scans/a", []byte("small"))
	check(t, os.Symlink(c.path("scans"), c.path("scans/loop")))
	check(t, os.Symlink(c.path("scans"), c.path("link")))
	receipts := c.path("receipts")

	printed := c.expect(exitDone, "left out", "add", "s", "--digest", c.path("scans"), "--receipt", receipts, "--json")
	record := fmt.Sprintf("sha256:%x", sha256.Sum256(large))
	added := decodeLines[idJSON](t, printed)
	if len(added) != 2 || added[0].File != smallPath || added[1] != (idJSON{client.IDOf([]byte(record)), largePath}) {
		t.Fatalf("got %v", added)
	}
	c.must("has", "s", record)
	c.must("has", "s", "--digest", c.path("link"))
	c.must("verify", receipts, "--file", largePath)
	c.must("verify", c.writeFile("later", []byte(c.must("receipt", "s", "--digest", smallPath))), "--file", smallPath)

	changed := c.writeFile("changed", append(large, 0))
	if got := c.expect(exitNo, changed, "has", "s", "--digest", largePath, changed); got != "yes\nno\n" {
		t.Errorf("got %q", got)
	}
	c.expect(exitNo, changed, "receipt", "s", "--digest", largePath, changed)
	c.expect(exitNo, "not for that record", "verify", receipts, "--file", changed)
	c.expect(exitLocal, "no files", "add", "t", "--digest", changed, c.path("scans/deep/empty"))
	c.expect(exitLocal, "Nothing was written", "add", "t", "--digest", changed, c.path("missing"))
	c.expect(exitNo, "", "has", "t", "--digest", changed)
	c.expect(exitLocal, "--digest", "add", "t", "--file", changed)
}

func TestVerifySaysWhatItTrusted(t *testing.T) {
	t.Parallel()
	known := startCluster(t, 4)
	madeUp := startCluster(t, 1)
	trusts := map[*cluster]client.Trust{}
	for _, c := range []*cluster{known, madeUp} {
		id := strings.TrimSpace(c.must("add", "s", "x", "--receipt", c.path("receipt")))
		trust := decodeLines[client.Trust](t, c.must("verify", c.path("receipt"), "--json"))[0]
		trusts[c] = trust
		r := c.run("verify", c.path("receipt"))
		said := []string{
			trust.Cluster.String(), fmt.Sprintf("n = %d and f = %d", len(c.names), trust.F), "--cluster-id",
			trust.Signers[trust.F].Key.String(),
		}
		isUnsaid := func(words string) bool { return !strings.Contains(r.stderr, words) }
		if r.stdout != "valid: "+id+" is in set s\n" || slices.ContainsFunc(said, isUnsaid) {
			t.Errorf("it printed %q and %q", r.stdout, r.stderr)
		}
		if isUnsaid("f is 0") != (c == known) {
			t.Errorf("with %d servers it said %q", len(c.names), r.stderr)
		}
	}
	realID := trusts[known].Cluster.String()
	known.must("verify", known.path("receipt"), "--cluster-id", realID)
	printed := madeUp.expect(exitNo, realID, "verify", madeUp.path("receipt"), "--cluster-id", realID, "--json")
	if !strings.HasPrefix(printed, `{"valid":false`) {
		t.Errorf("got %s", printed)
	}
	for _, bad := range []string{"", realID[:8]} {
		known.expect(exitLocal, "cluster ID", "verify", known.path("receipt"), "--cluster-id", bad)
	}
}
