package swarm

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/replica"
)

// writers returns keys that some servers, or by default all, let write.
func (f *fixture) writers(count int, servers ...string) (keys []*identity.Key) {
	for range count {
		keys = append(keys, identity.GenerateKey())
	}
	f.editAccess(func(a *configs.Access) {
		for _, key := range keys {
			a.Grant(configs.Grants(configs.Grantee{Key: key.Public()}, []protocols.Right{protocols.Write},
				configs.AllNames)...)
		}
	}, servers...)
	return keys
}

// history signs a ledger from its start: two entries with a mark, and then some requests of a large entry each.
func (f *fixture) history(key *identity.Key, name, mark string, large int) (frames [][]byte) {
	head := ledger.Head{}
	records := [][]byte{[]byte(mark), nil}
	for range 1 + large {
		header := protocols.Header{
			Kind: protocols.KindAppend, Name: protocols.Name(name), First: head.Length + 1, Previous: head.Hash,
		}
		r, err := protocols.SignRequest(key, f.cluster.ID(), header, records)
		check(f.t, err)
		frames = append(frames, r.Request().Bytes)
		head = ledger.RunOf(r.Request()).Head()
		records = [][]byte{make([]byte, protocols.MaxRecordSize)}
	}
	return frames
}

// give sends requests to one server, and returns the texts of its first refusals.
func (f *fixture) give(server string, frames [][]byte) (refusals []string) {
	d := f.direct(server, transport.WriteProtocol)
	check(f.t, d.Send(frames...))
	for answered := map[uint64]bool{}; len(answered) < len(frames); {
		frame, err := d.Receive(transport.MaxReply, patience)
		check(f.t, err)
		call, reply, err := replica.ParseReply(frame)
		check(f.t, err)
		if refusal := protocols.RefusalIn(reply); refusal != nil && !answered[call] {
			refusals = append(refusals, refusal.Error())
		}
		answered[call] = true
	}
	return refusals
}

// expectService demands that an honest client can add and append.
func (f *fixture) expectService() {
	text := strings.Repeat("x", 8000)
	f.add("honest", text)
	_, err := f.client.Ledger("honest").Append(f.t.Context(), []byte(text))
	check(f.t, err)
}

// awaitRecovered waits until a server says that it no longer counts among the f.
func (f *fixture) awaitRecovered(server string) {
	eventually(f.t, server+" has recovered", func() bool {
		statuses, _ := f.client.Status(f.t.Context())
		s := statuses[slices.IndexFunc(statuses, func(s client.ServerStatus) bool { return s.Name == server })]
		return s.Reachable && !s.Unrecovered && s.Problem == ""
	})
}

func saysItIsAsking(refusal string) bool { return strings.Contains(refusal, "asking") }

func TestAppendsThatCanNeverBeStoredDoNotStopOthersWrites(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	keys := f.writers(20)
	f.run().expectService()
	servers := f.cluster.Servers()
	for i, key := range keys {
		name := fmt.Sprint("l", i)
		victim := servers[i%len(servers)].Name
		f.give(victim, f.history(key, name, "long", 7))
		for _, s := range servers {
			if s.Name != victim {
				f.give(s.Name, f.history(key, name, "short", 0))
			}
		}
	}
	f.expectService()
}

func TestKeysThatTwoServersAllowDoNotSilenceThem(t *testing.T) {
	long(t)
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	keys := f.writers(6, "s1", "s2")
	alone := f.writers(8, "s1") // On a slow machine, s2 seconds the others' appends as fast as they come.
	f.run().expectService()
	for i, key := range keys {
		for _, server := range []string{"s1", "s2"} {
			f.give(server, f.history(key, fmt.Sprint(server, i), server, 7))
		}
	}
	var histories [][][]byte
	for _, key := range alone {
		histories = append(histories, f.history(key, "alone", "s1", 7))
	}
	eventually(t, "s1 to come to the end of what it risks", func() bool { // Its queue may be full at first.
		return slices.ContainsFunc(histories, func(frames [][]byte) bool {
			return slices.ContainsFunc(f.give("s1", frames), saysItIsAsking)
		})
	})
	check(t, f.Stop("s4"))
	_, err := f.client.Add(t.Context(), "s", []byte("accepted"), client.WaitAccepted())
	check(t, err)
	f.expectService()
	f.awaitHolds("s3", "s", 1)
}

func TestARestoredServerSaysThatItHasNotRecoveredUntilItHas(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run()
	l := f.client.OrderedLedger("l")
	home := f.dir.Home("s1")
	_, err := l.Append(t.Context(), []byte("before"))
	check(t, err)
	f.awaitRecovered("s1")
	var backup bytes.Buffer
	check(t, node.Backup(t.Context(), node.Config{Home: home}, &backup))
	f.wipe("s1")
	check(t, node.Restore(home, &backup))
	check(t, f.Stop("s4"))

	statuses, err := f.run("s1").client.Status(t.Context())
	check(t, err)
	if s := statuses[0]; !s.Unrecovered || !strings.Contains(s.Problem, "not yet recovered") {
		t.Errorf("with a witness down, it says %+v", s)
	}
	if _, err := os.Stat(filepath.Join(home.DataPath(), "RECOVER")); err == nil {
		t.Error("it would recover again at every start")
	}
	check(t, f.Stop("s1"))
	f.run("s1", "s4").awaitRecovered("s1")

	check(t, f.Stop("s2"))
	f.expectService()
	_, err = l.Append(t.Context(), []byte("after"))
	check(t, err)
	f.expectLedger(l, "before", "after")
}
