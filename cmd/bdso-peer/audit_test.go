package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/receipt"
)

func (c *cluster) id(flags ...string) string {
	return strings.TrimSpace(c.must(append([]string{"id"}, flags...)...))
}

// newUser makes a home whose key every server grants something, and returns its path and its ID.
func (c *cluster) newUser(name string, grant ...string) (home, id string) {
	home = c.path(name)
	id = strings.TrimSpace(c.must("keygen", "--home", home))
	c.onEach(append([]string{"access", "grant", id}, grant...)...)
	c.must("join", "--home", home, c.address("s1"))
	return home, id
}

// findings returns what verify makes of some evidence.
func (c *cluster) findings(evidence string, original ...string) []client.Findings {
	c.t.Helper()
	args := append([]string{"verify", "--json", c.writeFile("evidence", []byte(evidence))}, original...)
	return decodeLines[client.Findings](c.t, c.must(args...))
}

// A span is some time within which a server must have read its clock.
type span struct{ from, to time.Time }

func since(from time.Time) span { return span{from, time.Now()} }

func (s span) has(t time.Time) bool { // Servers round to a millisecond.
	return t.After(s.from.Add(-time.Millisecond)) && t.Before(s.to.Add(time.Millisecond))
}

func keyTexts(keys []identity.PublicKey) string { return strings.Trim(fmt.Sprint(keys), "[]") }

// A place is a set or a ledger: how to write to it, to read it, and to ask for the receipt of its ith record.
type place struct {
	write, read []string
	receipt     func(index int, text string) []string
}

func setPlace(name string) place {
	return place{[]string{"add", name}, []string{"get", name}, func(_ int, text string) []string {
		return []string{"receipt", name, text}
	}}
}

func ledgerPlace(name ...string) place {
	return place{
		append([]string{"ledger", "append"}, name...), append([]string{"ledger", "get"}, name...),
		func(index int, _ string) []string {
			return append([]string{"receipt", "--index", fmt.Sprint(index)}, name...)
		},
	}
}

// expectDetails checks that a read and a receipt both give a record's author, and a time since it was written.
func (c *cluster) expectDetails(p place, text, author string, written time.Time) {
	c.t.Helper()
	records := decodeLines[client.RecordJSON](c.t, c.must(append(p.read, "--details", "--json")...))
	r := records[slices.IndexFunc(records, func(r client.RecordJSON) bool { return *r.Text == text })]
	if keyTexts(r.Authors) != author || !since(written).has(r.StoredBy) {
		c.t.Errorf("%v: %s is by %v at %v, want %s since %v", p.read, text, r.Authors, r.StoredBy, author, written)
	}
	proven := c.findings(c.must(append(p.receipt(int(r.Index), text), "--details")...), text)[0]
	if keyTexts(proven.Authors) != author || !since(written).has(proven.StoredBy.UTC()) {
		c.t.Errorf("%v: the receipt for %s says %+v, want %s since %v", p.read, text, proven, author, written)
	}
}

func TestAnAuditorsQuestions(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	for name, test := range map[string]func(*cluster){
		"who and when": testDetails, "absence": testAbsence, "catching up": testCaughtUp,
	} {
		t.Run(name, func(t *testing.T) {
			shared := *c
			shared.t = t
			test(&shared)
		})
	}
}

func testDetails(c *cluster) {
	seller := c.id()
	home, buyer := c.newUser("buyer", "read,write")
	for _, p := range []place{setPlace("notes"), ledgerPlace("bids", "--ordered"), ledgerPlace(seller + "/diary")} {
		began := time.Now()
		c.must(append(p.write, "offer")...)
		c.expectDetails(p, "offer", seller, began)
	}
	for _, p := range []place{setPlace("notes"), ledgerPlace("bids", "--ordered"), ledgerPlace(buyer + "/diary")} {
		began := time.Now()
		c.must(append(p.write, "answer", "--home", home)...)
		c.expectDetails(p, "answer", buyer, began)
	}

	// A record that comes again in new company gains an author, and keeps its time.
	again := time.Now()
	c.must("add", "notes", "offer", "with a new one", "--home", home)
	eventually(c.t, "both authors", func() bool {
		return strings.Contains(c.must("get", "notes", "--details"), "Z\t"+seller+","+buyer+"\toffer\n")
	})
	proof := c.must("receipt", "notes", "offer", "--details")
	if at := c.findings(proof)[0].StoredBy.UTC(); !at.Before(again) {
		c.t.Errorf("it is now stored by %v, after %v", at, again)
	}
	said := c.must("verify", c.writeFile("both", []byte(proof)))
	if !strings.Contains(said, "\n  added by "+seller+"\n  added by "+buyer+"\n  stored no later than ") {
		c.t.Errorf("verify said %q", said)
	}
	if plain := c.must("get", "notes", "--json"); strings.Contains(plain, "authors") {
		c.t.Errorf("without --details, get printed %s", plain)
	}
	c.expect(exitNo, "", "receipt", "notes", "never", "--details")
}

func testAbsence(c *cluster) {
	file := c.writeFile("certificate", []byte("1041"))
	for _, forms := range [][2][]string{
		{{"1040"}, {"1040"}},
		{{"--file", file}, {"--file", file}},
		{{"--id", client.IDOf([]byte("1042")).String()}, {"1042"}},
		{{"--digest", file}, {"--digest", file}},
	} {
		asked, added := forms[0], forms[1]
		original := slices.Clone(asked)
		original[0] = strings.Replace(original[0], "--digest", "--file", 1)
		prove := append([]string{"receipt", "revoked", "--absent"}, asked...)
		began := time.Now()
		proof := c.must(prove...)
		during := since(began)
		if f := c.findings(proof, original...)[0]; f.Kind != receipt.KindAbsent || !during.has(f.AsOf.UTC()) {
			c.t.Errorf("%v: %+v, want a time in %v", asked, f, during)
		}
		c.expect(exitNo, "not for that record", "verify", c.path("evidence"), "another")
		c.must(append([]string{"add", "revoked"}, added...)...)
		if printed := c.expect(exitNo, "is there", prove...); printed != "" {
			c.t.Errorf("%v: straight after the add, it printed %s", asked, printed)
		}
	}
	other := c.writeFile("other", []byte("1043"))
	printed := c.expect(exitNo, "is there", "receipt", "revoked", "--absent", "--digest", other, file)
	if printed != "" {
		c.t.Errorf("with one of two there, it printed %s", printed)
	}
	home, _ := c.newUser("stranger", "read", "elsewhere")
	c.expect(exitRefused, "", "receipt", "revoked", "--absent", "1", "--home", home)
}

func testCaughtUp(c *cluster) {
	var cursor string
	expectOnce := func(want ...string) {
		c.t.Helper()
		printed := c.must("watch", "mirror", "--once", "--json", "--cursor", cursor)
		var got []string
		for _, r := range decodeLines[client.RecordJSON](c.t, printed) {
			if r.Text != nil {
				got = append(got, *r.Text)
			}
		}
		slices.Sort(got)
		marks := decodeLines[caughtUpJSON](c.t, printed)
		if !slices.Equal(got, want) || len(marks) != len(want)+1 || !marks[len(want)].CaughtUp {
			c.t.Fatalf("want %v, and it printed %s", want, printed)
		}
		cursor = marks[len(want)].Cursor
	}
	expectOnce()
	c.must("add", "mirror", "a", "b")
	expectOnce("a", "b")
	c.must("add", "another", "x")
	expectOnce()
	c.must("add", "mirror", "b", "c")
	expectOnce("c")
	if printed := c.expect(exitDone, "caught up", "watch", "mirror", "--once"); len(splitLines(printed)) != 3 {
		c.t.Errorf("it printed %q", printed)
	}

	c.spawn("watch", "watch", "mirror", "--caught-up", "--json", "--cursor", cursor)
	eventually(c.t, "the watch to catch up", func() bool { return len(c.watched("watch")) == 1 })
	c.must("add", "mirror", "d")
	eventually(c.t, "the watch to go on", func() bool { return len(c.watched("watch")) > 1 })
	c.terminate("watch")
	if printed := c.watched("watch"); len(printed) != 2 || *printed[1].Text != "d" {
		c.t.Errorf("it printed %+v", printed)
	}
}

// startWithLiar starts a cluster of four in which s4 lies.
func startWithLiar(t *testing.T, mode string) *cluster {
	c := initCluster(t, 4)
	c.serve("s1", "s2", "s3")
	c.spawn("s4", "swarm", "--dir", string(c.dir), "--only", "s4", "--byzantine", "s4="+mode)
	return c
}

func TestAnEquivocatorIsNamedAndStaysSo(t *testing.T) {
	t.Parallel()
	c := startWithLiar(t, "equivocate")
	isCaught := func() bool {
		statuses := decodeLines[client.ServerStatus](t, c.run("status", "--json").stdout)
		for _, s := range statuses[:3] {
			if s.Caught != "" || s.Excused != "" || s.Observed != nil {
				t.Fatalf("a correct server is accused: %+v", s)
			}
		}
		return statuses[3].Caught != ""
	}
	eventually(t, "s4 to be caught", func() bool {
		c.must("add", "s", time.Now().String())
		return isCaught()
	})
	c.kill(c.names...)
	c.serve("s1", "s2", "s3")
	eventually(t, "the proof to outlive a restart", isCaught)
	eventually(t, "status to say so", func() bool {
		return strings.Contains(c.run("status").stdout, "caught lying: it has signed two different batches")
	})
	var gauges string
	for _, server := range c.names[:3] {
		c.awaitPage(server, "/metrics", http.StatusOK, "^bdso_peer_caught")
		_, page := c.fetch(server, "/metrics")
		for _, line := range splitLines(page) {
			if strings.HasPrefix(line, "bdso_peer_caught") && !strings.HasSuffix(line, " 0") {
				gauges += line
			}
		}
	}
	if gauges == "" || strings.ReplaceAll(gauges, `bdso_peer_caught{peer="s4"} 1`, "") != "" {
		t.Errorf("the gauges that are set: %q", gauges)
	}
}

func TestALieInAReplyIsTheClientsOwnObservation(t *testing.T) {
	t.Parallel()
	for mode, kind := range map[string]protocols.LieKind{"forge": protocols.Forged, "omit": protocols.Omitted} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			c := startWithLiar(t, mode)
			c.must("add", "s", "x")
			eventually(t, "a warning", func() bool {
				r := c.run("get", "s")
				isOfAnother := func(line string) bool { return !strings.Contains(line, "s4 ") }
				if r.stdout != "x\n" || slices.ContainsFunc(splitLines(r.stderr), isOfAnother) {
					t.Fatalf("get printed %q and %q", r.stdout, r.stderr)
				}
				return strings.Contains(r.stderr, "s4 "+lieTexts[kind]+", and was outvoted")
			})
			if status := c.must("status"); strings.Contains(status, "caught") {
				t.Errorf("with no proof, status says %s", status)
			}
			c.expectDetails(setPlace("s"), "x", c.id(), time.Now().Add(-time.Hour))
			c.expect(exitNo, "is there", "receipt", "s", "--absent", "x")
			if sealed := c.findings(c.must("export", "-"), "x")[0]; sealed.Count != 1 {
				t.Errorf("the seal says %+v", sealed)
			}
		})
	}
}
