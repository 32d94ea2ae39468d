// Package tendermint decides one height, by Algorithm 1 of "The latest gossip on BFT consensus"
// (Buchman, Kwon and Milosevic). rules.go has that algorithm, under its line numbers.
//
// The paper assumes that no server restarts, and that gossip brings every correct server whatever
// one of them has heard. Here a server saves its [State], and gossip.go does the part of the gossip
// that progress needs.
//
// Feed a [Machine] messages and ticks, and call [Machine.Advance]. Save its state, and only then let
// out what it has asked its [Host] to send.
package tendermint

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Value is what is decided. Its digest is the paper's id(v), and is never [Nil].
type Value interface{ Digest() protocols.Digest }

// A Proposal is a value that a round's proposer puts forward.
type Proposal[V Value] struct {
	Round Round
	Value V
	// Proof is the value's prevotes from an earlier round of this height: the paper's vr, with the
	// votes that line 28 waits for. It is nil if the value is proposed afresh.
	Proof *Quorum
}

// A Polka is a quorum of prevotes, with their value.
type Polka[V Value] struct {
	Value    V
	Prevotes *Quorum
}

// A Decision is a value, with a quorum of precommits from one round.
type Decision[V Value] struct {
	Value      V
	Precommits *Quorum
}

// A Host is all that a machine needs from the rest of its server.
type Host[V Value] interface {
	// Proposer must give the same answer on every correct server.
	Proposer(Round) identity.Member
	// GetValue returns a value to propose, if there is one yet.
	GetValue() (V, bool)
	// Valid judges a value that a member proposes afresh. Progress needs every correct server to
	// accept what a correct proposer's GetValue returns.
	Valid(value V, proposer identity.Member) bool
	// Waiting reports whether something waits to be decided. The host must see to it that what waits
	// here comes to wait at every correct server.
	Waiting() bool
	// Distrusts reports whether a round's proposer is to get no time at all. From some round on, it must be false.
	Distrusts(round Round) bool
	// Abstains reports whether this server must neither propose nor vote, and only learn the decision.
	Abstains() bool

	SendProposal(to identity.MemberSet, p Proposal[V])
	SendVote(to identity.MemberSet, v SignedVote)
	SendPolka(to identity.MemberSet, p Polka[V])
}

// State is what keeps a server from contradicting itself after a restart: lines 2 to 9, and its votes.
type State[V Value] struct {
	Height Height
	Round  Round
	Step   Step
	// Prevoted and Precommitted are this round's votes, as far as Step says that they are cast.
	Prevoted, Precommitted protocols.Digest
	// Locked is the digest of lockedValue. The value itself is never needed: validValue is what is proposed.
	Locked      protocols.Digest
	LockedRound Round
	// Valid is validValue, with the prevotes of validRound. It is nil if there is none.
	Valid *Polka[V]
}

// Fresh returns the state in which a height begins.
func Fresh[V Value](height Height) State[V] { return State[V]{Height: height, LockedRound: NoRound} }

// ValidRound returns the round of the latest polka.
func (s State[V]) ValidRound() Round {
	if s.Valid == nil {
		return NoRound
	}
	return s.Valid.Prevotes.Round
}

// A Machine is one server's part in one height. It is not safe for concurrent use.
type Machine[V Value] struct {
	State[V]
	committee *identity.Committee
	key       *identity.Key
	self      identity.Member
	others    identity.MemberSet
	host      Host[V]

	log map[Round]*roundLog[V]
	// positions is how far each member is known to have come.
	positions []Position
	timers    timers
	gossip    gossip
}

// New returns the machine of the member that has the key, in a state that is fresh or was saved.
func New[V Value](committee *identity.Committee, key *identity.Key, host Host[V], state State[V]) *Machine[V] {
	self, _ := committee.Member(key.Public())
	m := &Machine[V]{
		State:     state,
		committee: committee,
		key:       key,
		self:      self,
		others:    committee.All().Without(self),
		host:      host,
		log:       map[Round]*roundLog[V]{},
		positions: make([]Position, committee.N()),
	}
	for i := range m.positions {
		m.positions[i].ValidRound = NoRound
	}
	for _, v := range m.ownVotes() {
		m.OnVote(v)
	}
	return m
}

// OnProposal takes a proposal for this height from the member at the other end of an authenticated
// connection. A proposal is never passed on, so it needs no signature.
func (m *Machine[V]) OnProposal(from identity.Member, p Proposal[V]) {
	if p.Proof != nil {
		m.OnPolka(Polka[V]{p.Value, p.Proof})
	}
	m.reach(from, p.Round)
	log := m.logOf(p.Round)
	if log != nil && log.proposal == nil && from == m.host.Proposer(p.Round) {
		log.proposal = &p
	}
}

// OnVote takes a vote for this height.
func (m *Machine[V]) OnVote(v SignedVote) {
	m.reach(v.voter, v.Round)
	switch log := m.logOf(v.Round); {
	case log == nil:
	case v.Step == Prevote:
		log.prevotes.add(m.committee, v)
	default:
		log.precommits.add(m.committee, v)
	}
}

// HasProposal reports whether the present round's proposal has arrived.
func (m *Machine[V]) HasProposal() bool { return m.logOf(m.Round).proposal != nil }

// Advance follows the rules as far as they lead. If it returns a decision, the machine is done.
func (m *Machine[V]) Advance() *Decision[V] {
	for {
		if decision := m.uponPrecommitsForValue(); decision != nil {
			return decision
		}
		if m.host.Abstains() {
			return nil
		}
		applied := m.applyOneRule()
		if !applied {
			return nil
		}
	}
}
