package main

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"go/build"
	"iter"
	"maps"
	"math/bits"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/outsider"
	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/swarm"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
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
	trusted, err := outsider.ParseCluster(string(text))
	check(t, err)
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

// A history is what is left of a cluster whose s4 was replaced as stolen, and then its s3 too.
type history struct {
	// These have the cluster, and a receipt that all four signed, in each epoch.
	clusters []*configs.Cluster
	receipts []*client.Receipt
	// last has evidence of each shape from the last epoch.
	last []*client.Receipt
}

func makeHistory(t *testing.T) (h history) {
	s, err := swarm.Temporary(swarm.Layout{Servers: 4}, swarm.Options{})
	check(t, err)
	defer func() { check(t, s.Close()) }()
	c, err := client.Open(s.Dir().Client(), client.WithTimeout(patience))
	check(t, err)
	defer c.Close()
	id, err := c.Add(t.Context(), "s", []byte("x"))
	check(t, err)
	var r *client.Receipt
	for _, stolen := range []string{"s4", "s3", ""} {
		eventually(t, "all to sign a receipt", func() bool {
			r, err = c.Receipt(t.Context(), "s", id)
			return err == nil && len(r.Signatures) == 4
		})
		h.clusters = append(h.clusters, c.Cluster())
		h.receipts = append(h.receipts, r)
		if stolen != "" {
			_, err = s.Replace(t.Context(), stolen, true)
			check(t, err)
		}
	}
	detailed, err := c.DetailedReceipts(t.Context(), r)
	check(t, err)
	absent, err := c.ProveAbsent(t.Context(), "t", id)
	check(t, err)
	h.last = []*client.Receipt{r, detailed[0], absent}
	return h
}

// expect checks that the outsider and bdso both take a receipt, or both refuse it.
func (h history) expect(t *testing.T, want bool, what string, trusted outsider.Cluster, line string) {
	t.Helper()
	if _, err := trusted.Receipt([]byte(line)); (err == nil) != want {
		t.Errorf("the outsider, given %s: %v", what, err)
	}
	committee := h.clusters[2].Committee()
	r, err := client.ParseReceipt([]byte(line))
	if err == nil {
		err = r.Verify(committee)
	}
	if err == nil && trusted.Strict {
		_, err = r.Strict(committee)
	}
	if (err == nil) != want {
		t.Errorf("bdso, given %s: %v", what, err)
	}
}

// signedBy returns an epoch's receipt with only some servers' signatures.
func (h history) signedBy(epoch int, names string) *client.Receipt {
	r := *h.receipts[epoch]
	r.Signatures = slices.DeleteFunc(slices.Clone(r.Signatures), func(s receipt.Signature) bool {
		server, _ := h.clusters[epoch].Find(s.Server)
		return !strings.Contains(names, server.Name)
	})
	return &r
}

func lineOf(t *testing.T, r *client.Receipt) string {
	line, err := json.Marshal(r)
	check(t, err)
	return string(line)
}

func TestEpochsAreAsDocumented(t *testing.T) {
	t.Parallel()
	h := makeHistory(t)
	file := string(h.clusters[2].Encode())
	trusted, err := outsider.ParseCluster(file)
	check(t, err)

	t.Run("each field counts", func(t *testing.T) {
		servers := h.clusters[2].Servers()
		changer := fieldChanger{keys: [2]string{servers[0].Key.String(), servers[1].Key.String()}}
		for _, r := range slices.Concat(h.receipts[:2], h.last) {
			h.expect(t, true, fmt.Sprint("a receipt of epoch ", r.Epoch), trusted, lineOf(t, r))
			for what, changed := range changer.lines(t, lineOf(t, r)) {
				h.expect(t, false, what, trusted, changed)
			}
		}
	})
	t.Run("a signature counts only in its epoch", func(t *testing.T) {
		r := h.signedBy(1, "s1 s2") // They are members throughout.
		for r.Epoch = range identity.Epoch(4) {
			r.Version = 1 + min(int(r.Epoch), 1)
			h.expect(t, r.Epoch == 1, fmt.Sprint("epoch ", r.Epoch), trusted, lineOf(t, r))
		}
		earlier, err := outsider.ParseCluster(string(h.clusters[1].Encode()))
		check(t, err)
		if _, err := earlier.Receipt([]byte(lineOf(t, h.receipts[2]))); err == nil {
			t.Error("the file of epoch 1 proves a receipt of epoch 2")
		}
	})
	t.Run("stolen keys", func(t *testing.T) {
		strict := trusted
		strict.Strict = true
		for names, sound := range map[string]int{"s3 s4": 0, "s1 s4": 1, "s1 s3 s4": 1, "s1 s2 s3": 2} {
			h.expect(t, sound > 0, names, trusted, lineOf(t, h.signedBy(0, names)))
			h.expect(t, sound > 1, names+", strictly", strict, lineOf(t, h.signedBy(0, names)))
		}
	})
	t.Run("each link counts", func(t *testing.T) { changeLineage(t, file) })
}

func changeLineage(t *testing.T, file string) {
	text := regexp.MustCompile(`lineage = .([\w+/=]+)`).FindStringSubmatch(file)[1]
	lineage, err := base64.StdEncoding.DecodeString(text)
	check(t, err)
	expect := func(want bool, what string, lineage []byte) {
		other := strings.Replace(file, text, base64.StdEncoding.EncodeToString(lineage), 1)
		_, outsiderErr := outsider.ParseCluster(other)
		if _, err := configs.ParseCluster([]byte(other)); (err == nil) != want || (outsiderErr == nil) != want {
			t.Errorf("given %s, bdso says %v and the outsider %v", what, err, outsiderErr)
		}
	}
	for i := range lineage {
		changed := slices.Clone(lineage)
		changed[i] ^= 1
		expect(false, fmt.Sprint("byte ", i, " changed"), changed)
	}
	var m pb.Lineage
	check(t, proto.Unmarshal(lineage, &m))
	with := func(links ...[]byte) []byte { return pb.Marshal(&pb.Lineage{Founders: m.GetFounders(), Links: links}) }
	first, second := m.GetLinks()[0], m.GetLinks()[1]
	expect(false, "the links swapped", with(second, first))
	expect(false, "a link twice", with(second, second))
	expect(true, "three precommits", with(first, trimLink(t, second, 3)))
	expect(false, "two precommits", with(first, trimLink(t, second, 2)))
}

// trimLink keeps the first few of a link's precommits.
func trimLink(t *testing.T, link []byte, count int) []byte {
	var l pb.Link
	check(t, proto.Unmarshal(link, &l))
	quorum := l.GetPrecommits()
	_, _, voteEnd := protowire.ConsumeField(quorum)
	signers, size := protowire.ConsumeVarint(quorum[voteEnd+1:])
	signatures, _ := protowire.ConsumeBytes(quorum[voteEnd+size+2:])
	for bits.OnesCount64(signers) > count {
		signers &^= 1 << (bits.Len64(signers) - 1)
	}
	quorum = protowire.AppendVarint(slices.Clone(quorum[:voteEnd+1]), signers)
	quorum = protowire.AppendTag(quorum, 3, protowire.BytesType)
	l.Precommits = protowire.AppendBytes(quorum, signatures[:count*identity.SignatureSize])
	return pb.Marshal(&l)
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
	case "epoch":
		return value.(float64) - 1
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
