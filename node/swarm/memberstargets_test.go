package swarm

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"testing"

	"github.com/bdso-project/bdso/configs"
)

// halfAccept makes a deal that has its promises and one acceptance. Finish adds the other, and expects both legs.
func (m *market) halfAccept() (finish func()) {
	d := m.sale("car")
	check(m.t, m.client.Accept(m.ctx, d))
	offer, err := m.buyer.Prepare(m.ctx, d)
	check(m.t, err)
	return func() {
		check(m.t, offer.Accept(m.ctx))
		check(m.t, complete(m.ctx, m.client, d))
	}
}

// Three of four list the bank, and promise. The fourth is the only one that stays.
func TestAMemberThatStaysTakesThePlansTargets(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 4)
	check(t, os.Remove(m.dir.Home("s4").TargetPath(m.bank.cluster.ID())))
	finish := m.halfAccept()
	m.change(configs.Change{Remove: []string{"s1", "s2", "s3"}}, m.bank.cluster)
	finish()
}

func TestANewServerThatHasOnlyADraftOfThePlanTakesItsTargets(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	finish := m.halfAccept()
	draft, err := configs.NewPlan(m.cluster, m.replacement("s1", 2))
	check(t, err)
	check(t, configs.ReplaceFile(m.dir.Home("s2").Path("plan.toml"), draft.Encode(), 0o644))
	m.learn("s2")
	plan, err := draft.WithTargets([]*configs.Cluster{m.bank.cluster}).Approve(m.cluster, m.key("s1"))
	check(t, err)
	m.apply(plan)
	finish()
}

func TestNoChangeBeginsThatWouldLoseATarget(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	stale := m.bank.cluster
	m.bank.change(m.bank.replacement("s1", 2))
	m.bank.client = m.bank.connect(m.bank.key("client"))
	m.bank.stopAll("s1")
	m.listBank("s1")
	finish := m.halfAccept()

	change := m.replacement("s1", 2)
	m.expectStall(m.propose(change), "s1 (", "lacks a recent file", stale.ID().String())
	m.stopAll("s2")
	m.expectStall(m.propose(change, stale), "s1 (", "lacks a recent file")
	m.stopAll("s2")
	m.change(change, stale, m.bank.cluster) // The first approver's file is later than the proposer's.
	finish()
}

func TestARemovedTargetStaysRemovedAtTheNextChange(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	m.change(m.replacement("s1", 2), m.bank.cluster)
	home := m.dir.Home("s2")
	check(t, os.Remove(home.TargetPath(m.bank.cluster.ID())))
	m.change(configs.Change{Add: m.recruits(3)})
	m.awaitServing("s2")
	if _, err := home.Target(m.bank.cluster.ID()); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("the target is listed again (%v)", err)
	}
}

func TestAMemberThatCannotListThePlansTargetsSaysSoBeforeWritesPause(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	plan := m.approve(configs.Change{Add: m.recruits(2)}, m.bank.cluster)
	for _, text := range [][]byte{[]byte("a slip of the hand"), m.cluster.Encode()} {
		check(t, os.WriteFile(m.dir.Home("s1").TargetPath(m.bank.cluster.ID()), text, 0o600))
		m.expectStall(plan, "s1 (it cannot list the plan's")
	}
	m.expectStall(m.approve(m.replacement("s1", 3)), "s1 (it cannot list the plan's") // This one would lose the target.
}

func TestACompleteDealKeepsItsReceiptOnceItsTargetHasClosed(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	d := m.sale("car")
	m.conclude(d)
	m.bank.stopAll("s1")
	check(t, os.Remove(m.dir.Home("s1").TargetPath(m.bank.cluster.ID())))
	m.change(m.replacement("s1", 2))
	_, err := m.client.DealReceipt(m.ctx, d)
	check(t, err)
}

func TestAPlanMustHaveWhereATargetHasMovedTo(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	finish := m.halfAccept()
	now := m.bank.cluster.Servers()[0].Addresses[0].String()
	before := m.bank.recruits(2)[0].Addresses[0].String()
	stale, err := configs.ParseCluster(bytes.ReplaceAll(m.bank.cluster.Encode(), []byte(now), []byte(before)))
	check(t, err)
	change := m.replacement("s1", 2)
	m.expectStall(m.propose(change, stale), "s1 (", "lacks a recent file")
	m.stopAll("s2") // It has listed the old address.
	m.change(change, stale, m.bank.cluster)
	finish()
}

func TestAListThatCannotBeWrittenHoldsAChangeUpOnlyIfItLacksSomething(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	check(t, os.Mkdir(m.dir.Home("s1").Path("targets", ".cluster.lock"), 0o700))
	elsewhere := m.bank.recruits(2)[0]
	elsewhere.Key = m.bank.key("s1").Public()
	change := configs.Change{Add: m.recruits(2)}
	m.expectStall(m.propose(change, m.bank.cluster.WithAddresses(elsewhere)), "s1 (it cannot list the plan's")
	m.stopAll("s2")
	m.change(change, m.bank.cluster)
}

func TestANewServerThatCannotReadATargetsFileTakesNoPart(t *testing.T) {
	t.Parallel()
	m := openExchange(t, 1)
	plan := m.propose(m.replacement("s1", 2), m.bank.cluster)
	path := m.dir.Home("s2").TargetPath(m.bank.cluster.ID())
	check(t, os.WriteFile(path, []byte("a slip of the hand"), 0o600))
	m.expectStall(plan, "s2 (it cannot list the plan's")
	check(t, os.WriteFile(path, m.bank.cluster.Encode(), 0o600))
	check(t, os.WriteFile(m.dir.Home("s1").Path("targets", m.cluster.ID().String()), nil, 0o600)) // A stray file.
	m.apply(plan)
}
