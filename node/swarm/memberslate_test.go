package swarm

import (
	"errors"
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
)

func TestAnIdleClientFollowsMembersThatChangedKeysAtTheirAddresses(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	first := f.cluster
	for _, name := range []string{"s1", "s2"} {
		f.stopAll(name)
		seat := f.rekey(name, identity.GenerateKey())
		f.change(configs.Change{Stolen: []string{name}, Add: []configs.Server{seat}})
		for _, s := range f.cluster.Servers() {
			f.awaitServing(s.Name)
		}
	}
	for i := range 5 {
		idle, err := client.New(first, f.key("client"))
		check(t, err)
		_, err = idle.Add(bounded(t), "s", fmt.Append(nil, i))
		check(t, errors.Join(err, idle.Close()))
	}
}

func TestAServerThatAChangeWentAheadWithoutIsNamedAndStillGetsThePlansTargets(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 4)
	plan := m.approve(m.replacement("s1", 5), m.bank.cluster)
	var said []string
	_ = m.operator(plan).Apply(bounded(t), plan, func(step string) { said = append(said, step) })
	if !slices.ContainsFunc(said, func(step string) bool { return strings.Contains(step, "without s5 (") }) {
		t.Fatalf("apply said %q", said)
	}
	m.apply(plan)
	home := m.dir.Home("s5")
	check(t, configs.UpdateCluster(home.ClusterPath(), m.cluster)) // As `join` does.
	m.learn("s5")
	_, err := home.Target(m.bank.cluster.ID())
	check(t, err)
}

func TestAMemberTakesOverWhatFPlusOneOthersHaveSeenOfACoordinator(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil)
	see := func(digit string, servers ...string) (file string) {
		id := strings.Repeat(digit, 64)
		file = filepath.Join("coordinators", id+".toml")
		text := fmt.Appendf(nil, "version = 1\nepochs = [%q, %q]\n", id, strings.Repeat("f", 64))
		for _, name := range servers {
			check(t, configs.ReplaceFile(f.dir.Home(name).Path(file), text, 0o644))
		}
		return file
	}
	vouched := see("a", "s1", "s2")
	rumoured := see("b", "s1")
	f.run()
	eventually(t, "s4 to take it over", func() bool {
		_, err := os.Stat(f.dir.Home("s4").Path(vouched))
		return err == nil
	})
	f.stopAll("s4")
	if _, err := os.Stat(f.dir.Home("s4").Path(rumoured)); err == nil {
		t.Error("s4 has believed a single member")
	}
}

func TestAMemberThatWasRemovedWhileDownLearnsWithAPlanThatAddsItAgain(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	f.add("s", "x")
	seat, _ := f.cluster.Find(f.key("s4").Public())
	f.stopAll("s4")
	f.change(configs.Change{Remove: []string{"s4"}, Absent: []string{"s4"}})
	f.add("s", "y")
	plan := f.propose(configs.Change{Add: []configs.Server{seat}})
	eventually(t, "s4 to learn", func() bool { return strings.Contains(fmt.Sprint(f.nodes["s4"].Ready()), "learning") })
	f.apply(plan)
	f.awaitServing("s4")
	f.awaitHolds("s4", "s", 2)
}

func TestApplyFindsAMemberThatHasMoved(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	plan := f.propose(configs.Change{Remove: []string{"s1"}, Absent: []string{"s1"}})
	f.stopAll("s1", "s2")
	moved := f.recruits(5)[0].Addresses
	settings := configs.Node{Listen: moved, Announce: moved}
	check(t, f.restart("s2", node.Config{Home: f.dir.Home("s2"), Override: settings}))
	f.add("s", "a quorum needs s2, so a client finds it")
	f.apply(plan)
}
