package brb

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/pb"
)

type noLog struct{}

func (noLog) SaveOwn(Slot)                            {}
func (noLog) SaveEcho(*Batch)                         {}
func (noLog) SaveReady(Vote)                          {}
func (noLog) SaveDelivered(*Batch, bool)              {}
func (noLog) Delivered(Origin, uint64, uint64) []Vote { return nil }
func (noLog) Batch(Vote) []byte                       { return nil }

var four = fixture.NewCluster(4)

// memberZero returns the machine of member 0, and two batches for member 3's first slot.
func memberZero() (m *Machine, a, b *Batch) {
	slot := Origin{Member: 3}.At(1)
	return New(four.Committee, four.Keys[0], 0, noLog{}, Saved{}), batchAt(slot, 'a'), batchAt(slot, 'b')
}

func batchAt(slot Slot, request byte) *Batch {
	return SignBatch(four.Keys[slot.Member], four.ID(), slot, []protocols.Digest{{request}}, nil)
}

func (m *Machine) hearReadies(b *Batch, from ...identity.Member) {
	for _, member := range from {
		m.OnReady(member, b.Vote())
	}
}

// hearReports has members report twice, which is when they count as heard.
func (m *Machine) hearReports(p Progress, from ...identity.Member) {
	for _, member := range slices.Repeat(from, 2) {
		m.OnProgress(member, p)
	}
}

func (m *Machine) hasDecided() bool {
	return slices.ContainsFunc(m.Tasks(nil), func(t Task) bool { return t.Decided })
}

func TestOnlyAMembersFirstVoteCounts(t *testing.T) {
	m, a, b := memberZero()
	m.OnEcho(3, a.Vote())
	for member := range identity.Member(3) {
		m.OnEcho(member+1, b.Vote())
	}
	fixture.Expect(t, len(m.Drain().Readies) == 0, "a second echo completed a quorum")
}

func TestAServerEchoesOnceAndIsReadyOnce(t *testing.T) {
	m, a, b := memberZero()
	m.Echo(a)
	m.Echo(b)
	for member := range identity.Member(2) {
		m.OnEcho(member+1, a.Vote())
	}
	m.hearReadies(b, 1, 2, 3)
	out := m.Drain()
	fixture.Expect(t, slices.Equal(out.Echoes, []Vote{a.Vote()}), "it echoed twice")
	fixture.Expect(t, slices.Equal(out.Readies, []Vote{a.Vote()}), "it was ready twice")
	fixture.Expect(t, !m.hasDecided(), "votes for one batch decided another")
}

func TestADecidedSlotKeepsItsBatchAndReportsARivalOnce(t *testing.T) {
	m, a, b := memberZero()
	m.OnSend(a)
	m.hearReadies(a, 1, 2)
	m.OnSend(a)
	fixture.Expect(t, len(m.Drain().Conflicts) == 0, "a batch conflicts with itself")
	m.OnSend(b)
	m.OnSend(b)
	fixture.Expect(t, m.Tasks(nil)[0].Batch == a, "the decided batch was replaced")
	fixture.Expect(t, len(m.Drain().Conflicts) == 1, "the conflict was not reported once")
}

func TestNothingIsHeldPastTheWindowOrFromAnEarlierIncarnation(t *testing.T) {
	m, a, _ := memberZero()
	m.hearReadies(batchAt(a.Slot.At(Window+1), 'c'), 1, 2)
	fixture.Expect(t, len(m.Drain().Readies) == 0, "votes past the window were held")
	m.OnSend(batchAt(Origin{Member: 3, Incarnation: 1}.At(1), 'c'))
	m.OnSend(a)
	fixture.Expect(t, m.find(a.Slot).batch == nil, "a batch that can get no echo was held")
}

func TestAMemberIsShownItsOwnBatchThoughItHasNoEchoYet(t *testing.T) {
	m, a, _ := memberZero()
	m.OnSend(a)
	fixture.Expect(t, len(m.OnProgress(3, nil).Sends) == 1, "it could not find out that it has forgotten the batch")
}

func TestAFencedVoteNoLongerDecides(t *testing.T) {
	m, a, _ := memberZero()
	m.hearReadies(a, 1, 2)
	m.Fence(Origin{Member: 0, Incarnation: 1})
	fixture.Expect(t, m.hasDecided(), "its own recovery took its own vote back")
	m.Fence(Origin{Member: 2, Incarnation: 1})
	fixture.Expect(t, !m.hasDecided(), "2f votes decide")
}

func TestAServerIsUnsureOfItsPastUntilAQuorumHasReportedAndItHasCaughtUp(t *testing.T) {
	m, a, _ := memberZero()
	m.hearReports(nil, 1)
	fixture.Expect(t, m.Recovering(), "less than a quorum was enough")
	m.hearReports(Progress{a.Slot.At(Window)}, 1, 2)
	fixture.Expect(t, m.Recovering(), "it is far behind")
	for range 2 * progressPeriod {
		m.Tick()
	}
	fixture.Expect(t, !m.Recovering(), "it never became sure")

	m, _, _ = memberZero()
	m.hearReports(nil, 1, 2)
	m.hearReadies(batchAt(Origin{}.At(1), 'a'), 1, 2)
	fixture.Expect(t, m.Recovering(), "the others have decided a batch of its own that it lacks")
}

func TestAForgottenBatchEndsTheIncarnationAndMustBeRecalled(t *testing.T) {
	m, _, _ := memberZero()
	m.OnSend(batchAt(Origin{}.At(Window+1), 'a'))
	fixture.Expect(t, m.Own().Incarnation == 1, "it goes on with numbers that it has used")

	m.hearReports(nil, 1, 2)
	forgotten := batchAt(Origin{}.At(1), 'b')
	m.OnSend(forgotten)
	fixture.Expect(t, m.Recovering(), "it does not wait to learn what it has endorsed")
	m.Recalled(forgotten)
	fixture.Expect(t, !m.Recovering(), "it still waits")
}

func TestProgressIsVouchedForByOneMoreThanCanLie(t *testing.T) {
	a := Origin{Member: 1}
	b := Origin{Member: 2}
	got := Vouched(four.Committee, []Cut{{a: 99, b: 99}, {a: 5}, {a: 3}})
	fixture.Expect(t, maps.Equal(got, Cut{a: 5}), fmt.Sprint("vouched: ", got))
}

func TestMalformedBatchesAreRefused(t *testing.T) {
	for what, m := range map[string]*pb.Batch{
		"a newer version":       {Version: 2, Slot: &pb.Slot{Number: 1}},
		"number 0":              {Version: 1, Slot: &pb.Slot{}},
		"a stranger":            {Version: 1, Slot: &pb.Slot{Number: 1, Member: 4}},
		"too many incarnations": {Version: 1, Slot: &pb.Slot{Number: 1, Incarnation: MaxIncarnations}},
		"too high a number":     {Version: 1, Slot: &pb.Slot{Number: maxNumber + 1}},
	} {
		m.Fresh = make([]byte, protocols.DigestSize)
		data := append(make([]byte, identity.SignatureSize), pb.Marshal(m)...)
		fixture.Refused(t, what)(ParseBatch(four.Committee, data))
	}
}
