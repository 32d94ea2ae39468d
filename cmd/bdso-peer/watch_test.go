package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/node/client"
)

// warningOfS4 is what a command says as it ends, if it has seen the tests' liar lie.
var warningOfS4 = regexp.MustCompile(`(?m)^bdso-peer: .*s4 .*own observation.*\n`)

// watched returns the whole lines that a watch has printed so far.
func (c *cluster) watched(name string) []client.RecordJSON {
	text, _ := os.ReadFile(c.path(name + ".log"))
	text = warningOfS4.ReplaceAll(text, nil)
	return decodeLines[client.RecordJSON](c.t, string(text[:strings.LastIndexByte(string(text), '\n')+1]))
}

func TestWatchPrintsExactlyTheSetThroughARestartAndAForger(t *testing.T) {
	t.Parallel()
	c := initCluster(t, 4)
	c.serve("s1", "s2", "s3")
	c.spawn("s4", "swarm", "--dir", string(c.dir), "--only", "s4", "--byzantine", "s4=forge")
	var added []string
	add := func(name string, count int) {
		_, lines := c.writeLines(name, count)
		// Old records come again in the company of new ones, and must not be printed again.
		c.must("add", "s", "--quiet", "--lines",
			c.writeFile(name, []byte(strings.Join(slices.Concat(added[:min(len(added), 50)], lines), "\n"))))
		c.must("add", "another", name)
		added = append(added, lines...)
	}
	add("before", 1000)
	c.spawn("watch", "watch", "s", "--json")
	for i := range 18 {
		add(fmt.Sprint("during", i), 500)
		if i%6 == 2 {
			c.kill(c.names[i/6])
			c.serve(c.names[i/6])
		}
	}
	expect := func(name string, want []string) []client.RecordJSON {
		eventually(t, name+" to print all", func() bool { return len(c.watched(name)) >= len(want) })
		c.terminate(name)
		var got []string
		for _, r := range c.watched(name) {
			got = append(got, *r.Text)
		}
		if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
			t.Fatalf("%s printed %d records, and not the %d expected", name, len(got), len(want))
		}
		return c.watched(name)
	}
	printed := expect("watch", added)

	// A cursor gives exactly the rest, even from a server that has since been rebuilt.
	c.kill("s1")
	check(t, os.RemoveAll(c.dir.Home("s1").DataPath()))
	c.serve("s1")
	add("after", 10)
	for _, at := range []int{300, 6000, len(printed) - 1} {
		rest := slices.Clone(added[len(added)-10:])
		for _, r := range printed[at+1:] {
			rest = append(rest, *r.Text)
		}
		c.spawn(fmt.Sprint("resumed", at), "watch", "s", "--json", "--cursor", printed[at].Cursor)
		expect(fmt.Sprint("resumed", at), rest)
	}
	if r := c.run("watch", "another", "--cursor", printed[0].Cursor); r.code != exitLocal {
		t.Errorf("another set's cursor: exit %d", r.code)
	}
}
