package swarm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/hooks"
)

// bounded returns a context that ends before the test's patience does.
func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// recruits lays out the homes of new servers, with the settings and rules of s1. Each is called s and a number.
func (f *fixture) recruits(numbers ...int) (servers []configs.Server) {
	f.t.Helper()
	first := f.dir.Home("s1")
	settings, err := first.Node()
	check(f.t, err)
	rules, err := os.ReadFile(first.AccessPath())
	check(f.t, err)
	port, err := settings.Listen[0].ValueForProtocol(multiaddr.P_TCP)
	check(f.t, err)
	base, err := strconv.Atoi(port)
	check(f.t, err)
	for _, number := range numbers {
		key := identity.GenerateKey()
		address := multiaddr.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", base+number-1))
		s := configs.Server{Name: fmt.Sprint("s", number), Key: key.Public(), Addresses: []multiaddr.Multiaddr{address}}
		own := configs.Node{Listen: s.Addresses, NoGossip: settings.NoGossip}
		home := f.dir.Home(s.Name)
		check(f.t, home.CreateKey(key))
		check(f.t, home.CreateCluster(f.cluster))
		check(f.t, configs.CreateFile(home.NodePath(), own.Encode(), 0o644))
		check(f.t, configs.CreateFile(home.AccessPath(), rules, 0o644))
		f.hooks[s.Name] = new(hooks.Hooks)
		servers = append(servers, s)
	}
	return servers
}

// replacement returns the change that puts a recruit in a member's place.
func (f *fixture) replacement(member string, recruit int) configs.Change {
	return configs.Change{Remove: []string{member}, Add: f.recruits(recruit)}
}

// propose returns a plan that all who are present have approved, and starts its new servers.
func (f *fixture) propose(change configs.Change, targets ...*configs.Cluster) *configs.Plan {
	f.t.Helper()
	plan := f.approve(change, targets...)
	for _, s := range change.Add {
		f.learn(s.Name)
	}
	return plan
}

// approve is like propose, but only puts the plan in the new servers' homes.
func (f *fixture) approve(change configs.Change, targets ...*configs.Cluster) *configs.Plan {
	f.t.Helper()
	plan, err := configs.NewPlan(f.cluster, change)
	check(f.t, err)
	plan = plan.WithTargets(targets)
	for _, s := range f.cluster.Servers() {
		if !slices.Contains(slices.Concat(change.Absent, change.Stolen), s.Name) {
			plan, err = plan.Approve(f.cluster, f.key(s.Name))
			check(f.t, err)
		}
	}
	for _, s := range change.Add {
		check(f.t, configs.ReplaceFile(f.dir.Home(s.Name).Path("plan.toml"), plan.Encode(), 0o644))
	}
	return plan
}

// learn starts a server with the plan in its home.
func (f *fixture) learn(name string) {
	f.t.Helper()
	home := f.dir.Home(name)
	n, err := node.Start(node.Config{Home: home, Hooks: f.hooks[name], Plan: home.Path("plan.toml")})
	check(f.t, err)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.nodes[name] = n
}

// operator returns a client that may apply a plan.
func (f *fixture) operator(plan *configs.Plan, options ...client.Option) *client.Client {
	servers := plan.Servers()
	return f.connect(f.key(servers[len(servers)-1].Name), options...)
}

// apply carries a plan out, and moves the fixture and its client's home on. Its client is left to follow by itself.
func (f *fixture) apply(plan *configs.Plan) {
	f.t.Helper()
	operator := f.operator(plan)
	defer operator.Close()
	ctx := bounded(f.t)
	err := operator.Apply(ctx, plan, func(string) {})
	for errors.Is(err, client.ErrNoQuorum) && ctx.Err() == nil { // A busy machine can have an attempt called off.
		f.t.Log(err)
		err = operator.Apply(ctx, plan, func(string) {})
	}
	check(f.t, err)
	f.cluster = operator.Cluster()
	check(f.t, configs.UpdateCluster(f.dir.Client().ClusterPath(), f.cluster))
}

func (f *fixture) change(change configs.Change, targets ...*configs.Cluster) {
	f.t.Helper()
	f.apply(f.propose(change, targets...))
}

func (f *fixture) stopAll(names ...string) {
	f.t.Helper()
	for _, name := range names {
		check(f.t, f.Stop(name))
	}
}

// awaitServing waits until a server takes writes in the fixture's epoch.
func (f *fixture) awaitServing(name string) {
	f.t.Helper()
	f.mu.Lock()
	n := f.nodes[name]
	f.mu.Unlock()
	eventually(f.t, name+" to serve", func() bool {
		return n.Cluster().Epoch() == f.cluster.Epoch() && n.Ready() == nil
	})
}

// A chronicle is what a test has written alike to the set s, the ledger own and the ordered ledger shared.
type chronicle struct {
	*fixture
	texts []string
}

func startChronicle(t *testing.T, lying liars) *chronicle {
	return &chronicle{fixture: lay(t, Layout{Servers: 4, Ordered: true}, lying).run()}
}

func (c *chronicle) write(label string) {
	c.t.Helper()
	texts := numbered(label, 3)
	c.add("s", texts...)
	for _, l := range []*client.Ledger{c.client.Ledger("own"), c.client.OrderedLedger("shared")} {
		_, err := l.AppendMany(c.t.Context(), bytesOf(texts))
		check(c.t, err)
	}
	c.texts = append(c.texts, texts...)
}

func (c *chronicle) expectAll() {
	c.t.Helper()
	c.expectSet("s", c.texts)
	c.expectLedger(c.client.Ledger("own"), c.texts...)
	c.expectLedger(c.client.OrderedLedger("shared"), c.texts...)
}

// expectPartOf checks that a server holds everything and votes, by stopping another so that a quorum needs it.
func (c *chronicle) expectPartOf(server, other string) {
	c.t.Helper()
	c.awaitServing(server)
	c.awaitHolds(server, "s", len(c.texts))
	c.stopAll(other)
	c.write("with " + server)
	c.expectAll()
}
