package swarm

import (
	"bytes"
	"errors"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/store"
)

// rekey gives a member's home a new key, and returns its seat with that.
func (f *fixture) rekey(name string, key *identity.Key) configs.Server {
	f.t.Helper()
	home := f.dir.Home(name)
	check(f.t, os.Remove(home.KeyPath()))
	check(f.t, home.CreateKey(key))
	servers := f.cluster.Servers()
	seat := servers[slices.IndexFunc(servers, func(s configs.Server) bool { return s.Name == name })]
	seat.Key = key.Public()
	return seat
}

func (f *fixture) expectStall(plan *configs.Plan, words ...string) {
	f.t.Helper()
	hasty := f.operator(plan, client.WithTimeout(2*time.Second))
	err := hasty.Apply(bounded(f.t), plan, func(string) {})
	for _, word := range append(words, "has not begun") {
		if !errors.Is(err, client.ErrNoQuorum) || !strings.Contains(err.Error(), word) {
			f.t.Fatalf("got %v, without %q", err, word)
		}
	}
}

func (f *fixture) setOrdered(name string, on bool) {
	f.t.Helper()
	check(f.t, configs.ReplaceFile(f.dir.Home(name).ClusterPath(), f.cluster.WithOrdered(on).Encode(), 0o644))
}

func TestAServerThatCannotRewriteItsFileGoesOn(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("before")
	home := c.dir.Home("s4")
	check(t, os.Mkdir(home.Path(".cluster.lock"), 0o700))
	c.change(c.replacement("s1", 5))
	c.change(c.replacement("s2", 6))
	c.expectPartOf("s4", "s3")

	c.stopAll("s4")
	if _, err := node.Start(node.Config{Home: home}); err == nil || !strings.Contains(err.Error(), "cluster update") {
		t.Fatalf("with its old file: %v", err)
	}
}

func TestNoChangeLeavesOutOrderedLedgersThatAreTurnedOff(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("before")
	all := []string{"s1", "s2", "s3", "s4"}
	c.stopAll(all...)
	for _, name := range all {
		c.setOrdered(name, false)
	}
	c.run()
	plan := c.propose(c.replacement("s1", 5))
	c.expectStall(plan, "s4 (", "ordered ledgers on its disk")

	c.stopAll(all...)
	for _, name := range all[:3] {
		c.setOrdered(name, true)
	}
	check(t, os.RemoveAll(c.dir.Home("s4").OrderedPath()))
	c.run(all...)
	c.expectStall(plan, "s4 (it has `ordered` off")

	c.setOrdered("s4", true)
	c.run("s4").apply(plan)
	c.expectAll()
}

func TestANewServerCanBeCheckedAndBackedUpWhileItLearns(t *testing.T) {
	t.Parallel()
	f := start(t, 1, nil)
	f.add("s", "x", "y")
	plan := f.propose(f.replacement("s1", 2))
	config := node.Config{Home: f.dir.Home("s2")}
	eventually(t, "the new server to learn", func() bool {
		census, err := node.Check(t.Context(), config)
		check(t, err)
		return census.Records == 2
	})
	var backup bytes.Buffer
	check(t, node.Backup(t.Context(), config, &backup))
	f.wipe("s2")
	check(t, node.Restore(config.Home, &backup))
	if census, err := node.Check(t.Context(), config); err != nil || census.Records != 2 {
		t.Fatalf("got %+v, %v", census, err)
	}
	f.learn("s2")
	f.apply(plan)
	f.add("s", "z")
	f.expectSet("s", []string{"x", "y", "z"})
}

func TestAMemberThatSleptStartsFromANewMemberAsItsBootstrapPeer(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	f.stopAll("s4")
	old := []string{"s1", "s2", "s3"}
	recruits := f.recruits(5, 6, 7)
	f.change(configs.Change{Remove: old, Add: recruits, Absent: []string{"s4"}})
	f.awaitServing("s5")
	f.stopAll(old...)
	config := node.Config{Home: f.dir.Home("s4"), Override: configs.Node{Bootstrap: recruits[:1]}}
	_, err := node.Bootstrap(t.Context(), config)
	check(t, err)
	check(t, f.restart("s4", config))
	f.awaitServing("s4")
}

func TestADiskPassesOnFromAKeyThatNeverBecameAMember(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	f.add("s", "x")
	f.awaitHolds("s4", "s", 1)
	f.stopAll("s4")
	first := f.key("s4")
	changeKey := func() *configs.Plan {
		seat := f.rekey("s4", identity.GenerateKey())
		return f.propose(configs.Change{Stolen: []string{"s4"}, Add: []configs.Server{seat}})
	}
	changeKey()
	f.stopAll("s4")

	f.rekey("s4", first)
	_, err := node.Start(node.Config{Home: f.dir.Home("s4")})
	if err == nil || !strings.Contains(err.Error(), "given up") {
		t.Fatalf("with its first key: %v", err)
	}
	f.apply(changeKey())
	f.awaitServing("s4")
	f.awaitHolds("s4", "s", 1)
}

func TestAChangeStopsNoServerWhoseFilesHaveBeenSpoiltSinceItStarted(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	home := c.dir.Home("s4")
	plan := c.propose(c.replacement("s1", 5))
	for _, path := range []string{home.AccessPath(), home.NodePath(), home.ClusterPath(), home.KeyPath()} {
		check(t, os.WriteFile(path, []byte("a slip of the hand"), 0o600))
	}
	c.write("before")
	c.apply(plan)
	c.expectPartOf("s4", "s2")
}

func TestAnOrderedStoreWithNothingInItHoldsNoChangeUp(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run()
	all := []string{"s1", "s2", "s3", "s4"}
	f.stopAll(all...)
	for _, name := range all {
		f.setOrdered(name, false)
	}
	f.cluster = f.cluster.WithOrdered(false)
	f.run(all[:3]...) // The store stays with s4's first key.
	f.change(configs.Change{Stolen: []string{"s4"}, Add: []configs.Server{f.rekey("s4", identity.GenerateKey())}})
	f.change(f.replacement("s1", 5))
}

func TestABackupOutlastsItsServersKeyAndFile(t *testing.T) {
	t.Parallel()
	c := startChronicle(t, nil)
	c.write("before")
	c.awaitHolds("s4", "s", len(c.texts))
	first := c.cluster
	config := node.Config{Home: c.dir.Home("s4")}
	var early, late bytes.Buffer
	check(t, node.Backup(t.Context(), config, &early))
	c.stopAll("s4")
	c.change(configs.Change{Stolen: []string{"s4"}, Add: []configs.Server{c.rekey("s4", identity.GenerateKey())}})
	c.awaitServing("s4")
	check(t, node.Backup(t.Context(), config, &late))

	c.wipe("s4")
	check(t, os.WriteFile(config.Home.ClusterPath(), first.Encode(), 0o600))
	check(t, node.Restore(config.Home, &late))
	c.run("s4").awaitServing("s4")

	bare := configs.Home(t.TempDir())
	check(t, bare.CreateKey(c.key("s4")))
	if err := node.Restore(bare, bytes.NewReader(early.Bytes())); err == nil || !strings.Contains(err.Error(), "join") {
		t.Fatalf("in a home with only the new key: %v", err)
	}

	c.wipe("s4")
	check(t, node.Restore(config.Home, &early))
	_, err := node.Check(t.Context(), config)
	check(t, err)
	c.run("s4")
	c.expectPartOf("s4", "s1")
}

func TestARunningCheckEndsWithItsEpoch(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 1}, nil)
	var reads atomic.Int64
	var isOver atomic.Bool
	checking := make(chan struct{})
	f.injectFaults("s1", func(errorfs.Op) error {
		if bytes.Contains(debug.Stack(), []byte("replica.Check")) && reads.Add(1) == 1 {
			close(checking)
			eventually(t, "the epoch to end", isOver.Load)
		}
		return nil
	})
	f.run()
	const records = 50
	for i := range records {
		_, err := f.client.AddMany(t.Context(), "s", randomRecords(1, 64<<10+i))
		check(t, err)
	}
	plan := f.propose(configs.Change{Add: f.recruits(2)})
	checked := make(chan error)
	go func() {
		_, err := node.Check(t.Context(), node.Config{Home: f.dir.Home("s1")})
		isOver.Store(true)
		checked <- err
	}()
	<-checking
	f.apply(plan)
	if err := <-checked; err == nil || errors.Is(err, store.ErrDamaged) || reads.Load() > records/10 {
		t.Fatalf("the check made %d reads, and ended with %v", reads.Load(), err)
	}
}
