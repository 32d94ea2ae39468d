package swarm

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/liar"
)

// patience bounds every wait. It is far more than anything needs, so that a busy
// machine does not fail a test.
const patience = 90 * time.Second

type liars = map[string]liar.Mode

// A fixture is a cluster of real hosts and stores, and its client.
type fixture struct {
	*Swarm
	t      *testing.T
	client *client.Client
}

// lay writes a cluster's homes. No server runs yet.
func lay(t *testing.T, l Layout, lying liars) *fixture {
	t.Helper()
	base, release, err := ReservePorts()
	check(t, err)
	t.Cleanup(release)
	dir := Dir(t.TempDir())
	l.BasePort = base
	l.NoGossip = os.Getenv("BDSO_TEST_NO_GOSSIP") != "" || l.NoGossip
	_, err = dir.Init(l)
	check(t, err)
	s, err := dir.prepare(Options{Byzantine: lying})
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	f := &fixture{Swarm: s, t: t}
	f.client = f.connect(f.key("client"))
	return f
}

func start(t *testing.T, servers int, lying liars) *fixture {
	t.Helper()
	return lay(t, Layout{Servers: servers}, lying).run()
}

// run starts the named servers, or else all.
func (f *fixture) run(names ...string) *fixture {
	f.t.Helper()
	for _, s := range f.cluster.Servers() {
		if len(names) == 0 || slices.Contains(names, s.Name) {
			check(f.t, f.Restart(s.Name))
		}
	}
	return f
}

func (f *fixture) key(home string) *identity.Key {
	f.t.Helper()
	key, err := f.dir.Home(home).Key()
	check(f.t, err)
	return key
}

func (f *fixture) connect(key *identity.Key, options ...client.Option) *client.Client {
	f.t.Helper()
	c, err := client.New(f.cluster, key, append([]client.Option{client.WithTimeout(patience)}, options...)...)
	check(f.t, err)
	f.t.Cleanup(func() { _ = c.Close() })
	return c
}

// direct opens a stream to one server, as the cluster's client.
func (f *fixture) direct(server string, id protocol.ID) *direct {
	f.t.Helper()
	return f.directAs(f.key("client"), server, id)
}

func (f *fixture) directAs(key *identity.Key, server string, id protocol.ID) *direct {
	f.t.Helper()
	d, err := f.dir.dial(f.t.Context(), key, server, id)
	check(f.t, err)
	f.t.Cleanup(d.close)
	return d
}

func (f *fixture) request(key *identity.Key, set protocols.Name, texts ...string) *protocols.Request {
	f.t.Helper()
	r, err := protocols.SignRequest(key, f.cluster.ID(), protocols.Header{Kind: protocols.KindAdd, Name: set},
		bytesOf(texts))
	check(f.t, err)
	return r.Request()
}

// editAccess changes the rules of the named servers, or else of all.
func (f *fixture) editAccess(edit func(*configs.Access), names ...string) {
	f.t.Helper()
	for _, s := range f.cluster.Servers() {
		if len(names) == 0 || slices.Contains(names, s.Name) {
			check(f.t, f.dir.Home(s.Name).EditAccess(func(a *configs.Access) error { edit(a); return nil }))
		}
	}
}

func (f *fixture) wipe(name string) {
	f.t.Helper()
	check(f.t, f.Stop(name))
	check(f.t, os.RemoveAll(f.dir.Home(name).DataPath()))
}

func (f *fixture) add(set string, texts ...string) {
	f.t.Helper()
	_, err := f.client.AddMany(f.t.Context(), set, bytesOf(texts))
	check(f.t, err)
}

// expectSet checks that a default read returns exactly the texts.
func (f *fixture) expectSet(set string, texts []string) {
	f.t.Helper()
	if got := f.get(set); !slices.Equal(got, slices.Sorted(slices.Values(texts))) {
		f.t.Fatalf("%s has %d records, and not the %d that were added", set, len(got), len(texts))
	}
}

func (f *fixture) get(set string, options ...client.ReadOption) []string {
	f.t.Helper()
	var got []string
	for record, err := range f.client.Get(f.t.Context(), set, options...) {
		check(f.t, err)
		got = append(got, string(record.Data))
	}
	slices.Sort(got)
	return got
}

// awaitHolds waits until one server, asked alone, holds that many records.
func (f *fixture) awaitHolds(server, set string, count int) {
	f.t.Helper()
	eventually(f.t, fmt.Sprintf("%s to hold %d records", server, count), func() bool {
		ids, err := f.dir.Claims(f.t.Context(), server, set)
		return err == nil && len(ids) == count
	})
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func numbered(prefix string, count int) []string {
	texts := make([]string, count)
	for i := range texts {
		texts[i] = fmt.Sprint(prefix, " ", i)
	}
	return texts
}

func bytesOf(texts []string) [][]byte {
	records := make([][]byte, len(texts))
	for i, text := range texts {
		records[i] = []byte(text)
	}
	return records
}

// expectRefusal checks that one server said no, and why.
func expectRefusal(t *testing.T, err error, code protocols.RefusalCode) {
	t.Helper()
	if refusal, ok := errors.AsType[*protocols.Refusal](err); !ok || refusal.Code != code {
		t.Fatalf("got %v, want a refusal of kind %v", err, code)
	}
}
