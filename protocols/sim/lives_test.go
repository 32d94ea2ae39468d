package sim

import (
	"fmt"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/recovery"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// These drive recovery machines by hand, as orders of events that the random runs seldom reach.

var four = fixture.NewCluster(4)

// machineOf returns a member's, on an empty disk. If it has been wiped it knows so, and has signed its second life.
func machineOf(member identity.Member, nonce byte, wiped bool) *recovery.Machine {
	s := state.New(newDisk(newTable()))
	broadcast := brb.New(four.Committee, four.Keys[member], member, s, brb.Saved{})
	m := recovery.Load(recovery.Config{
		Attempts:  func() uint64 { return 0 },
		Committee: four.Committee, Key: four.Keys[member], State: s, Broadcast: broadcast, Nonce: identity.Nonce{nonce},
	})
	if wiped {
		broadcast.Renounce(0)
		broadcast.Tick()
		m.Update()
	}
	return m
}

func livesOf(m *recovery.Machine) []recovery.Life {
	return fixture.Must(recovery.ParseLives(four.Committee, m.Lives()))
}

// testimonyTo returns that of a member which has echoed some batches.
func testimonyTo(asker *recovery.Machine, witness identity.Member, echoed ...*brb.Batch) *recovery.Testimony {
	m := machineOf(witness, 0, false)
	for _, b := range echoed {
		m.Broadcast.Echo(b)
	}
	return fixture.Must(recovery.ParseTestimony(four.Committee, m.Testify(livesOf(asker)[0], 0)))
}

func firstBatchOf(member identity.Member, request byte) *brb.Batch {
	return brb.SignBatch(four.Keys[member], four.ID(), brb.Origin{Member: member}.At(1), []protocols.Digest{{request}},
		nil)
}

func TestAFirstStartIsConfirmedOnlyByMembersThatKnowItsLife(t *testing.T) {
	m := machineOf(0, 0, false)
	for from := identity.Member(1); from < 4; from++ {
		fixture.Expect(t, m.Status().Informed == (from == 3), "it is informed by a quorum, and no fewer")
		m.OnReport(from, livesOf(machineOf(from, 0, false)), nil, false)
	}
	m.Update()
	fixture.Expect(t, !m.Status().Recovered, "they may know of an earlier life, and have not been asked")
}

func TestAReportFromAnEarlierLifeCountsForNothing(t *testing.T) {
	m := machineOf(0, 0, false)
	m.OnReport(1, livesOf(machineOf(1, 1, true)), nil, true)
	m.OnReport(1, livesOf(machineOf(1, 0, false)), nil, false)
	_, asks := m.Asker(1)
	fixture.Expect(t, asks, "it ended the later life's asking")
}

func TestOnlyEachWitnessFirstTestimonyForThisLifeIsKept(t *testing.T) {
	m := machineOf(0, 1, true)
	twin := machineOf(0, 2, true)
	fixture.Expect(t, !m.OnTestimony(1, testimonyTo(twin, 1)), "another life's was kept")
	fixture.Expect(t, m.OnTestimony(1, testimonyTo(m, 1)), "its own was not")
	fixture.Expect(t, !m.OnTestimony(1, testimonyTo(m, 1)), "a second was")
}

func TestARecoveredServerEchoesNothingWhereItsWitnessesDiffer(t *testing.T) {
	m := machineOf(0, 1, true)
	a := firstBatchOf(3, 'a')
	b := firstBatchOf(3, 'b')
	m.OnTestimony(1, testimonyTo(m, 1, a))
	m.OnTestimony(2, testimonyTo(m, 2, b))
	m.OnTestimony(3, testimonyTo(m, 3))
	m.Update()
	m.OnBatch(a)
	m.Update()
	fixture.Expect(t, m.MayEcho(a.Vote()) && !m.MayEcho(b.Vote()),
		"it is not held to the batch that it may have echoed")
	fixture.Expect(t, !m.Status().Recovered, "one batch stood in for another")
	m.OnBatch(b)
	m.Update()
	fixture.Expect(t, m.Status().Recovered && !m.MayEcho(a.Vote()) && !m.MayEcho(b.Vote()), "it may have echoed either")
	fixture.Expect(t, m.Status().Life == 1, "it has the wrong life")
}

func TestAFirstStartIsConfirmedThoughItLacksOtherMembersBatches(t *testing.T) {
	for member, want := range map[identity.Member]bool{0: false, 1: true} {
		m := machineOf(0, 0, false)
		for from := identity.Member(1); from < 4; from++ {
			m.OnReport(from, livesOf(m), brb.Progress{brb.Origin{Member: member}.At(1)}, false)
		}
		m.Update()
		fixture.Expect(t, m.Status().Recovered == want, fmt.Sprint("wrong when it lacks a batch of member ", member))
	}
}
