package main

import (
	"encoding/json"
	"fmt"
	"go/build"
	"iter"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/outsider"
	"github.com/bdso-project/bdso/protocols"
)

func TestTheOutsiderUsesOnlyTheStandardLibrary(t *testing.T) {
	t.Parallel()
	p, err := build.ImportDir("internal/outsider", 0)
	check(t, err)
	isForeign := func(path string) bool { return strings.Contains(path, ".") }
	if len(p.Imports) == 0 || slices.ContainsFunc(p.Imports, isForeign) {
		t.Errorf("it imports %v", p.Imports)
	}
}

// A sample is a file of evidence, and how its claim begins.
type sample struct{ name, text, claim string }

func (s sample) isLocal() bool { return strings.HasPrefix(s.claim, "end") }

func (c *cluster) samples() []sample {
	empty := c.must("export", "-")
	c.must("add", "s", "x")
	c.must("add", "s", "--file", c.writeFile("binary", []byte{0, 0xff}))
	c.must("ledger", "append", "l", "x")
	c.must("ledger", "append", "--ordered", "o", "x")
	x := outsider.IDOf([]byte("x"))
	var all []sample
	for claim, args := range map[string][]string{
		"set s " + x:                     {"receipt", "s", "x"},
		"ledger l " + c.id() + " 1 " + x: {"receipt", "l", "--index", "1"},
		"ordered o 1 " + x:               {"receipt", "o", "--ordered", "--index", "1"},
	} {
		all = append(all, sample{args[1], c.must(args...), claim},
			sample{args[1] + "-details", c.must(append(args, "--details")...), claim})
	}
	all = append(all, sample{"absent", c.must("receipt", "t", "--absent", "x"), "absent t " + x},
		sample{"empty", empty, "seal 0 "}, sample{"export", c.must("export", "-"), "seal 4 "})
	c.awaitHolds("s1", "s", 2)
	all = append(all, sample{"local", c.must("export", "--local", "-", "s", "--home", c.path("s1")), "end 2 "})
	c.must("deal", "new", c.path("sale"), "--leg", "me:set:deeds=car", "--leg", "me:set:payments=9000")
	c.must("deal", "accept", c.path("sale"), "--yes")
	return append(all, sample{"deal", c.must("deal", "receipt", c.path("sale")), "deal "})
}

func TestEachFormatIsAsDocumentedAndEachFieldCounts(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	samples := c.samples()
	c.kill(c.names...)
	text, err := os.ReadFile(c.clusterFile())
	check(t, err)
	trusted := outsider.ParseCluster(string(text))
	changer := fieldChanger{keys: [2]string{c.id("--home", c.path("s1")), c.id("--home", c.path("s2"))}}
	for _, s := range samples {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			lines := splitLines(s.text)
			judge := trusted.Receipt
			if len(lines) > 1 {
				judge = trusted.Export
			}
			passes := func(text string) bool {
				r := c.run("verify", c.writeFile(s.name+".evidence", []byte(text)))
				if r.code != exitDone && r.code != exitNo {
					t.Errorf("exit %d: %s", r.code, r.stderr)
				}
				return r.code == exitDone || s.isLocal() && strings.Contains(r.stderr, "it is whole")
			}
			claim, err := judge([]byte(s.text))
			if err != nil || !strings.HasPrefix(claim, s.claim) || !passes(s.text) {
				t.Fatalf("%q, %v, of %s", claim, err, s.text)
			}
			for i, line := range lines {
				if i == 0 && s.isLocal() { // Nothing covers it.
					continue
				}
				for what, changed := range changer.lines(t, line) {
					text := strings.Join(slices.Concat(lines[:i], []string{changed}, lines[i+1:]), "\n")
					if _, err := judge([]byte(text)); err == nil {
						t.Errorf("the outsider takes line %d with %s", i+1, what)
					}
					// Fields that are gone are many, and verify is a process.
					if (len(lines) == 1 || !strings.HasSuffix(what, "gone")) && passes(text) {
						t.Errorf("verify takes line %d with %s", i+1, what)
					}
				}
			}
		})
	}
}

type jsonObject = map[string]any

// A fieldChanger gives each field another value that is well formed.
type fieldChanger struct{ keys [2]string }

// lines yields a line with each field changed, with each gone, and with one more. Its first signature stands for all.
func (f fieldChanger) lines(t *testing.T, line string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		whole := decodeLines[jsonObject](t, line)[0]
		objects := []jsonObject{whole}
		if signatures, isSigned := whole["signatures"].([]any); isSigned {
			objects = append(objects, signatures[0].(jsonObject))
		}
		emit := func(what string) {
			text, err := json.Marshal(whole)
			check(t, err)
			yield(what, string(text))
		}
		for depth, o := range objects {
			for name, value := range maps.Clone(o) {
				o[name] = f.other(name, value)
				emit(fmt.Sprint(name, " at depth ", depth, " changed"))
				delete(o, name)
				emit(fmt.Sprint(name, " at depth ", depth, " gone"))
				o[name] = value
			}
			o["note"] = "unsigned"
			emit(fmt.Sprint("a new field at depth ", depth))
			delete(o, "note")
		}
	}
}

func (f fieldChanger) other(name string, value any) any {
	text, _ := value.(string)
	either := func(one, another string) string {
		if text == one {
			return another
		}
		return one
	}
	switch name {
	case "version":
		return 3 - value.(float64)
	case "index", "count":
		return value.(float64) + 1
	case "whole":
		return !value.(bool)
	case "kind":
		return either("set", "absent")
	case "record", "id":
		return outsider.IDOf([]byte(text))
	case "server", "owner":
		return either(f.keys[0], f.keys[1])
	case "authors":
		return f.keys[:1]
	case "signatures":
		return slices.Repeat(value.([]any)[:1], len(value.([]any)))
	case "time", "stored_by", "as_of":
		at, _ := time.Parse(time.RFC3339, text)
		return protocols.TimeOf(at) - 1
	}
	if text[0] == 'a' {
		return "b" + text[1:]
	}
	return "a" + text[1:]
}
