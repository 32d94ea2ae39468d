package tendermint

import (
	"fmt"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A letter is a value. Lower-case ones are invalid, and 0 stands for nil.
type letter byte

func (l letter) Digest() protocols.Digest { return protocols.Digest{byte(l)} }

// A bench is member 3 of four, with a test for its host and its peers. Member r%4 proposes in round r.
type bench struct {
	*Machine[letter]
	t       *testing.T
	keys    [4]*identity.Key
	waiting bool
	said    []string
}

func newBench(t *testing.T) *bench {
	b := &bench{t: t, waiting: true}
	keyOf := map[identity.PublicKey]*identity.Key{}
	var public []identity.PublicKey
	for i := range b.keys {
		key := identity.KeyFromSeed([32]byte{byte(i)})
		keyOf[key.Public()] = key
		public = append(public, key.Public())
	}
	committee, _ := identity.NewCommittee(identity.Nonce{}, 1, public)
	for m := range committee.All().Members() {
		b.keys[m] = keyOf[committee.Key(m)]
	}
	b.Machine = New(committee, b.keys[3], testHost{b}, Fresh[letter](1))
	return b
}

type testHost struct{ *bench }

func (testHost) Proposer(r Round) identity.Member       { return identity.Member(r % 4) }
func (testHost) GetValue() (letter, bool)               { return 'N', true }
func (testHost) Valid(l letter, _ identity.Member) bool { return l < 'a' }
func (h testHost) Waiting() bool                        { return h.waiting }
func (testHost) Abstains() bool                         { return false }
func (testHost) Distrusts(Round) bool                   { return false }

func (h testHost) SendProposal(_ identity.MemberSet, p Proposal[letter]) {
	h.say("proposal", p.Round, p.Value)
}

func (h testHost) SendPolka(_ identity.MemberSet, p Polka[letter]) {
	h.say("polka", p.Prevotes.Round, p.Value)
}

func (h testHost) SendVote(_ identity.MemberSet, v SignedVote) {
	h.say(string(v.purpose()), v.Round, letter(v.Digest[0]))
}

func (b *bench) say(what string, round Round, value letter) {
	text := "nil"
	if value != 0 {
		text = string(value)
	}
	if line := fmt.Sprint(what, " ", round, " ", text); !slices.Contains(b.said, line) {
		b.said = append(b.said, line)
	}
}

// expect checks all that the member has said since the last check.
func (b *bench) expect(lines ...string) {
	b.t.Helper()
	if d := b.Advance(); d != nil {
		b.say("decision", d.Precommits.Round, d.Value)
	}
	if !slices.Equal(b.said, lines) {
		b.t.Fatalf("it said %q, want %q", b.said, lines)
	}
	b.said = nil
}

func (b *bench) hear(step Step, round Round, value letter, from ...identity.Member) {
	for _, m := range from {
		b.OnVote(Sign(b.committee, b.keys[m], Vote{step, 1, round, value.Digest()}))
	}
}

func (b *bench) offer(round Round, value letter, validRound Round) {
	p := Proposal[letter]{Round: round, Value: value}
	if validRound != NoRound {
		p.Proof = &Quorum{Vote: Vote{Prevote, 1, validRound, value.Digest()}}
	}
	b.OnProposal(identity.Member(round%4), p)
}

func (b *bench) skipTo(round Round) {
	b.OnPosition(0, Position{round, NoRound})
	b.OnPosition(1, Position{round, NoRound})
}

func (b *bench) wait(ticks protocols.Tick) {
	for range ticks {
		b.Tick()
	}
}

// lockedOnA returns a bench that has locked on A in round 1.
func lockedOnA(t *testing.T) *bench {
	b := newBench(t)
	b.offer(1, 'A', NoRound)
	b.hear(Prevote, 1, 'A', 0, 1)
	b.expect("prevote 1 A", "precommit 1 A")
	return b
}

func TestLines14To19AProposerPrefersItsValidValue(t *testing.T) {
	b := newBench(t)
	b.skipTo(3)
	b.expect("proposal 3 N", "prevote 3 N")

	b = lockedOnA(t)
	b.skipTo(3)
	b.expect("proposal 3 A", "prevote 3 A")
}

func TestLines22To27AFreshValueMustBeValidAndNotAgainstTheLock(t *testing.T) {
	b := newBench(t)
	b.OnProposal(1, Proposal[letter]{Value: 'A'})
	b.expect()
	b.offer(0, 'x', NoRound)
	b.expect("prevote 0 nil")

	for value, want := range map[letter]string{'A': "prevote 2 A", 'B': "prevote 2 nil"} {
		b = lockedOnA(t)
		b.skipTo(2)
		b.offer(2, value, NoRound)
		b.expect(want)
	}
}

func TestLines28To33OnlyAProofNoOlderThanTheLockLiftsIt(t *testing.T) {
	for validRound, want := range map[Round]string{0: "prevote 4 nil", 2: "prevote 4 B"} {
		b := lockedOnA(t)
		b.skipTo(4)
		b.offer(4, 'B', validRound)
		b.expect(want)
	}
}

func TestLines34And61SplitPrevotesTimeOutToNil(t *testing.T) {
	b := newBench(t)
	b.offer(0, 'A', NoRound)
	b.hear(Prevote, 0, 'A', 0)
	b.expect("prevote 0 A")
	b.wait(timeoutVote)
	b.expect()
	b.hear(Prevote, 0, 0, 1)
	b.expect()
	b.wait(timeoutVote)
	b.expect("prevote 0 A", "precommit 0 nil") // The prevote is only sent again.
}

func TestLines36To43APolkaAfterThePrecommitIsValidButNoLock(t *testing.T) {
	b := newBench(t)
	b.offer(0, 'A', NoRound)
	b.hear(Prevote, 0, 'A', 0)
	b.hear(Prevote, 0, 0, 1)
	b.expect("prevote 0 A")
	b.wait(timeoutVote)
	b.expect("precommit 0 nil")
	b.hear(Prevote, 0, 'A', 2)
	b.expect()
	if b.LockedRound != NoRound || b.ValidRound() != 0 {
		t.Fatalf("its state is %+v", b.State)
	}
}

func TestLines44And57NilPrevotesFollowTheTimeoutOnlyWhileWorkWaits(t *testing.T) {
	b := newBench(t)
	b.waiting = false
	b.wait(10 * timeoutPropose)
	b.expect()
	b.waiting = true
	b.wait(timeoutPropose)
	b.hear(Prevote, 0, 0, 0, 1)
	b.expect("prevote 0 nil", "precommit 0 nil")
}

func TestLines47And65AFailedRoundForwardsItsPolkaAndEnds(t *testing.T) {
	b := lockedOnA(t)
	b.hear(Precommit, 1, 0, 0, 1)
	b.expect()
	b.wait(timeoutVote)
	b.expect("polka 1 A")
	if b.Round != 2 {
		t.Fatalf("it is in round %d", b.Round)
	}
}

func TestLine49ADecisionNeedsAQuorumOfOneRound(t *testing.T) {
	b := lockedOnA(t)
	b.hear(Precommit, 1, 'A', 0, 0)
	b.hear(Precommit, 2, 'A', 1)
	b.expect()
	b.hear(Precommit, 1, 'A', 2)
	b.expect("decision 1 A")
}

func TestLine55OneMemberCannotMoveTheRound(t *testing.T) {
	b := newBench(t)
	b.hear(Prevote, MaxRound, 0, 0)
	before := b.Round
	b.hear(Precommit, 6, 0, 1)
	if before != 0 || b.Round != 6 || len(b.log) > 3 {
		t.Fatalf("it was in round %d, and then in %d with %d rounds' messages", before, b.Round, len(b.log))
	}
}
