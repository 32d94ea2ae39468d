package swarm

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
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
