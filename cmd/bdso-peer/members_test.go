//go:build unix

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// newcomer makes the home of a server that is yet to be added, and returns the flag that adds it.
func (c *cluster) newcomer(name, contact string) (flag string) {
	c.t.Helper()
	c.names = append(c.names, name)
	c.must("join", c.address(contact), "--home", c.path(name))
	rules, err := os.ReadFile(c.dir.Home(contact).AccessPath())
	check(c.t, err)
	check(c.t, os.WriteFile(c.dir.Home(name).AccessPath(), rules, 0o600))
	return "--add=" + name + "=" + c.address(name)
}

// propose writes a plan, and returns its path.
func (c *cluster) propose(name string, flags ...string) string {
	c.t.Helper()
	c.must(append([]string{"members", "propose", c.path(name)}, flags...)...)
	return c.path(name)
}

func (c *cluster) approve(plan string, members ...string) {
	c.t.Helper()
	for _, name := range members {
		c.must("members", "approve", plan, "--yes", "--home", c.path(name))
	}
}

// learn starts a new server.
func (c *cluster) learn(name, plan string) {
	listen, _, _ := strings.Cut(c.address(name), "/p2p/")
	c.spawn(name, "serve", "--plan", plan, "--listen", listen, "--home", c.path(name))
}

func (c *cluster) tryApply(plan, member string, flags ...string) result {
	return c.run(append([]string{"members", "apply", plan, "--home", c.path(member)}, flags...)...)
}

// apply carries a plan out. A busy machine can stall an attempt, so it tries again as an operator is told to.
func (c *cluster) apply(plan, member string) {
	c.t.Helper()
	c.expectEnd(c.tryApply(plan, member), exitDone, "the cluster is in epoch")
}

// expectEnd checks how a command has ended, and that it has said each of some texts.
func (c *cluster) expectEnd(r result, code exitCode, texts ...string) {
	c.t.Helper()
	said := r.stdout + r.stderr
	if r.code != code || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(said, text) }) {
		c.t.Fatalf("want exit %d and %q, got exit %d: %s", code, texts, r.code, said)
	}
}

// expectMembers checks what a home learns of the members.
func (c *cluster) expectMembers(home string, epoch identity.Epoch, names ...string) {
	c.t.Helper()
	roll := decodeLines[rollJSON](c.t, c.must("members", "status", "--json", "--home", c.path(home)))[0]
	var got []string
	for _, m := range roll.Members {
		got = append(got, m.Name)
	}
	if slices.Sort(got); roll.Epoch != epoch || !slices.Equal(got, names) {
		c.t.Fatalf("epoch %d has %v, want epoch %d with %v", roll.Epoch, got, epoch, names)
	}
}

func (c *cluster) readFile(path string) []byte {
	c.t.Helper()
	data, err := os.ReadFile(path)
	check(c.t, err)
	return data
}

func TestAChangeThatCannotHappenSaysWhyAndWritesGoOn(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	c.must("add", "s", "first")
	firstFile := c.readFile(c.clusterFile())
	// With s4 absent, the new members have no quorum without s5.
	plan := c.propose("plan", "--remove=s1", "--absent=s4", c.newcomer("s5", "s2"))
	c.approve(plan, "s1", "s2", "s2")
	c.expectEnd(c.tryApply(plan, "s2"), exitRefused, "needs 3, and has 2")
	c.expectEnd(c.run("members", "approve", plan, "--yes"), exitLocal, "not a member's")
	c.approve(plan, "s3")
	c.expectEnd(c.tryApply(plan, "client"), exitLocal, "only a member applies")

	edited := c.writeFile("edited", bytes.Replace(c.readFile(plan), []byte("127.0.0.1"), []byte("127.0.0.2"), 1))
	c.expectEnd(c.tryApply(edited, "s2"), exitLocal, "edited")
	c.expectEnd(c.run("members", "approve", edited, "--yes", "--home", c.path("s4")), exitLocal, "edited")
	c.expectEnd(c.run("serve", "--plan", edited, "--home", c.path("s5")), exitLocal, "edited")

	c.expectEnd(c.tryApply(plan, "s2", "--timeout=3s"), exitNoQuorum, "writes go on", "s5 (", "serve --plan")
	c.must("add", "s", "with s5 missing")

	c.learn("s5", plan)
	c.awaitPage("s5", "/readyz", http.StatusServiceUnavailable, "learning")
	check(t, c.running["s3"].Process.Signal(syscall.SIGSTOP))
	c.expectEnd(c.tryApply(plan, "s2", "--timeout=3s"), exitNoQuorum, "writes go on", "for lack of s3", "--absent")
	c.must("add", "s", "with s3 frozen")
	check(t, c.running["s3"].Process.Signal(syscall.SIGCONT))
	c.expectMembers("client", 0, "s1", "s2", "s3", "s4")

	rival := c.propose("rival", "--faults=0")
	c.expectEnd(c.run("members", "approve", rival, "--yes", "--home", c.path("s1")), exitDone, "lowers f from 1 to 0")
	c.approve(rival, "s2", "s3")
	c.kill("s4")
	for _, member := range []string{"s2", "s2", "s5"} {
		c.apply(plan, member)
	}
	c.expectEnd(c.tryApply(rival, "s3"), exitLocal, "follows epoch 0")
	c.expectMembers("client", 1, "s2", "s3", "s4", "s5")

	// The member that slept through it follows by itself, and is then needed.
	c.serve("s4")
	c.kill("s2")
	c.must("add", "s", "last")
	c.expectSet("s", []string{"first", "with s5 missing", "with s3 frozen", "last"})

	// An import follows the cluster to its seal's epoch.
	c.must("export", c.path("export"))
	check(t, os.WriteFile(c.clusterFile(), firstFile, 0o600))
	c.expectEnd(c.run("import", c.path("export")), exitDone, "all 4 records are there")
}

func TestServersCallOffAChangeWhoseApplyHasDied(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4)
	plan := c.propose("plan", "--remove=s1", c.newcomer("s5", "s2"))
	c.approve(plan, "s1", "s2", "s3")
	c.learn("s5", plan)
	operator, err := client.Open(c.dir.Home("s2"))
	check(t, err)
	defer operator.Close()
	loaded, err := configs.LoadPlan(plan)
	check(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for ctx.Err() == nil { // A busy machine can stall it earlier.
		_ = operator.Apply(ctx, loaded, func(step string) {
			if strings.HasPrefix(step, "signing") { // Every member holds.
				cancel()
			}
		})
	}
	if !errors.Is(ctx.Err(), context.Canceled) {
		t.Fatal("the change never came that far")
	}
	c.must("add", "s", "while they hold")
	c.expectMembers("client", 0, "s1", "s2", "s3", "s4")
	c.apply(plan, "s2")
	c.expectSet("s", []string{"while they hold"})
}

// receiptBy returns a receipt that has the signatures of just some servers.
func (c *cluster) receiptBy(set, record string, servers ...string) *receipt.Receipt {
	c.t.Helper()
	file, err := c.dir.Client().Cluster()
	check(c.t, err)
	var r receipt.Receipt
	eventually(c.t, "a receipt by each server", func() bool {
		r = decodeLines[receipt.Receipt](c.t, c.must("receipt", set, record, "--details"))[0]
		r.Signatures = slices.DeleteFunc(r.Signatures, func(s receipt.Signature) bool {
			signer, _ := file.Find(s.Server)
			return !slices.Contains(servers, signer.Name)
		})
		return len(r.Signatures) == len(servers)
	})
	return receipt.Assemble(file.Committee(), r.Claim, r.Signatures)
}

func TestAStolenKeyIsChangedAndItsServerKeepsItsDisk(t *testing.T) {
	t.Parallel()
	c := initCluster(t, 4, "--ordered")
	c.serve("s1", "s2", "s4")
	c.must("add", "s", "old")
	c.must("ledger", "append", "--ordered", "l", "old")
	before := c.receiptBy("s", "old", "s2", "s4")
	text, err := json.Marshal(before)
	check(t, err)
	c.writeFile("old.receipt", text)
	c.serve("s3")
	c.kill("s4")
	check(t, os.CopyFS(c.path("thief"), os.DirFS(c.path("s4"))))
	check(t, os.Chmod(c.dir.Home("thief").KeyPath(), 0o600))
	check(t, os.Remove(c.dir.Home("s4").KeyPath()))
	c.must("keygen", "--home", c.path("s4"))

	plan := c.propose("plan", "--stolen=s4", "--add=s4="+c.address("s4"))
	c.expectEnd(c.run("members", "approve", plan, "--yes", "--home", c.path("thief")), exitLocal, "stolen")
	c.learn("s4", plan)
	c.approve(plan, "s1", "s2", "s3")
	c.apply(plan, "s1")

	c.kill("s1") // Now nothing can do without the new key.
	c.must("add", "s", "new", "--receipt", c.path("new.receipt"))
	c.expectEnd(c.run("ledger", "append", "--ordered", "l", "new"), exitDone, "2\n")
	c.expectSet("s", []string{"old", "new"})
	// Had s4 learned the record afresh, it would now give a later time.
	if after := c.receiptBy("s", "old", "s2", "s4"); after.StoredBy != before.StoredBy || after.StoredBy == 0 {
		t.Errorf("the record was stored by %v, and is now by %v", before.StoredBy, after.StoredBy)
	}
	c.expectEnd(c.run("verify", c.path("old.receipt"), "old"), exitDone, "in epoch 0",
		"s4 has since been marked as stolen")
	c.expectEnd(c.run("verify", c.path("old.receipt"), "--strict"), exitNo, "not stolen")
	c.expectEnd(c.run("verify", c.path("new.receipt"), "--strict"), exitDone, "in epoch 1")
	c.expectEnd(c.run("verify", c.path("new.receipt"), "--home", c.path("thief")), exitLocal, "cluster update")

	// The stolen key, at the member's own address, does not make up a quorum.
	c.kill("s4")
	c.serve("thief")
	c.awaitPage("s4", "/readyz", http.StatusServiceUnavailable, "removed")
	c.expectEnd(c.run("add", "s", "never", "--timeout=1s"), exitNoQuorum)
}

func TestAChangeWaitsForTheReleaseToBeUpgradedAndThenRefusesItsClients(t *testing.T) {
	t.Parallel()
	c := initClusterWith(t, buildRelease(t), 4)
	released := *c
	c.program = ""
	check(t, os.CopyFS(c.path("old-client"), os.DirFS(string(c.dir.Client()))))
	check(t, os.Chmod(c.dir.Home("old-client").KeyPath(), 0o600))
	released.serve("s3")
	c.serve("s1", "s2", "s4")
	released.must("add", "s", "old", "--receipt", c.path("receipt"))

	plan := c.propose("plan", "--remove=s1", c.newcomer("s5", "s2"))
	c.approve(plan, "s1", "s2", "s4")
	c.learn("s5", plan)
	c.expectEnd(c.tryApply(plan, "s2"), exitRefused, "cannot begin, since s3 (", "upgrade it")
	eventually(t, "s3 to be shown as old", func() bool {
		return strings.Contains(c.must("members", "status"), "needs upgrade")
	})
	c.kill("s3")
	c.serve("s3")
	c.apply(plan, "s2")
	c.must("has", "s", "old")
	c.must("verify", c.path("receipt"), "old")

	for _, args := range [][]string{{"add", "s", "new"}, {"get", "s"}} {
		r := released.run(append(args, "--home", c.path("old-client"), "--timeout=3s")...)
		c.expectEnd(r, exitRefused, "members have changed", "upgrade bdso-peer")
	}
	c.expectEnd(released.run("get", "s"), exitLocal, "version")
	c.expectSet("s", []string{"old"})
}
