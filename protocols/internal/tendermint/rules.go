package tendermint

import (
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// This file is the paper's Algorithm 1, in its order. Each rule reports whether it applied.
//
// The paper asks for valid(v) again on lines 29, 36 and 50. Each of those rests on a quorum of
// votes for v, and so on a correct server that found v valid on line 23.

// applyOneRule tries what the messages allow before any timeout, so that a server that was held up
// does not give up on a round whose messages are already here.
func (m *Machine[V]) applyOneRule() bool {
	return m.propose() ||
		m.uponProposal() ||
		m.uponPrevotesForValue() ||
		m.uponPolkaInThisRound() ||
		m.uponPrevotesForNil() ||
		m.uponAnyPrevotes() ||
		m.uponAnyPrecommits() ||
		m.onTimeoutPropose() ||
		m.onTimeoutPrevote() ||
		m.onTimeoutPrecommit()
}

// startRound is lines 11 to 13, and 21.
func (m *Machine[V]) startRound(round Round) {
	m.Round = round
	m.Step = Propose
	m.Prevoted = Nil
	m.Precommitted = Nil
	m.timers = timers{}
	maps.DeleteFunc(m.log, func(r Round, _ *roundLog[V]) bool { return r < round-1 })
}

// propose is lines 14 to 19. A proposer with nothing to propose waits for something.
//
// It prevotes in the same turn, so a proposal never leaves before the step is saved, and a restart
// cannot make it propose twice.
func (m *Machine[V]) propose() bool {
	if m.Step != Propose || m.host.Proposer(m.Round) != m.self || m.HasProposal() {
		return false
	}
	p := Proposal[V]{Round: m.Round}
	switch {
	case m.Valid == nil:
		var ready bool
		p.Value, ready = m.host.GetValue()
		if !ready {
			return false
		}
	case m.ValidRound() < m.Round:
		p.Value = m.Valid.Value
		p.Proof = m.Valid.Prevotes
	default:
		return false // It has proposed in this round already, and has lost its disk since.
	}
	m.logOf(m.Round).proposal = &p
	m.host.SendProposal(m.others, p)
	return true
}

// uponProposal is lines 22 to 27 for a fresh proposal, and 28 to 33 for one with a proof.
func (m *Machine[V]) uponProposal() bool {
	p := m.logOf(m.Round).proposal
	if m.Step != Propose || p == nil || m.distrustsProposer() {
		return false
	}
	digest := p.Value.Digest()
	var acceptable bool
	if p.Proof == nil {
		free := m.LockedRound == NoRound || m.Locked == digest
		acceptable = free && m.host.Valid(p.Value, m.host.Proposer(m.Round))
	} else {
		// A quorum that prevoted this value no earlier than the lock shows that the locked value
		// was not decided in the lock's round.
		acceptable = m.LockedRound <= p.Proof.Round || m.Locked == digest
	}
	if acceptable {
		m.prevote(digest)
	} else {
		m.prevote(Nil)
	}
	return true
}

// uponAnyPrevotes is lines 34 and 35.
func (m *Machine[V]) uponAnyPrevotes() bool {
	voters := m.logOf(m.Round).prevotes.voters
	if m.Step != Prevote || m.timers.prevote.running || !isQuorum(m.committee, voters|m.beyond(m.Round)) {
		return false
	}
	m.timers.prevote.running = true
	return true
}

// uponPrevotesForValue is the condition of line 36.
func (m *Machine[V]) uponPrevotesForValue() bool {
	value, prevotes := m.won(m.ValidRound()+1, func(log *roundLog[V]) *tally { return &log.prevotes })
	if prevotes == nil {
		return false
	}
	m.OnPolka(Polka[V]{value, prevotes})
	return true
}

// OnPolka takes a polka for this height, counted here or sent by any member. It is lines 42 and
// 43, but for any round later than validRound: validValue is only ever proposed with its proof, so
// a later one is as safe, and more servers can accept it.
func (m *Machine[V]) OnPolka(p Polka[V]) {
	if p.Prevotes.Round <= m.ValidRound() {
		return
	}
	m.Valid = &p
	m.gossip.polka = polkaGossip{}
	if p.Prevotes.Round > m.Round {
		m.startRound(p.Prevotes.Round) // Line 55: a quorum is more than f+1.
	}
}

// uponPolkaInThisRound is lines 37 to 41.
func (m *Machine[V]) uponPolkaInThisRound() bool {
	if m.Step != Prevote || m.ValidRound() != m.Round {
		return false
	}
	m.Locked = m.Valid.Value.Digest()
	m.LockedRound = m.Round
	m.precommit(m.Locked)
	return true
}

// uponPrevotesForNil is lines 44 to 46.
func (m *Machine[V]) uponPrevotesForNil() bool {
	winner := m.logOf(m.Round).prevotes.winner
	if m.Step != Prevote || winner == nil || winner.Digest != Nil {
		return false
	}
	m.precommit(Nil)
	return true
}

// uponAnyPrecommits is lines 47 and 48.
func (m *Machine[V]) uponAnyPrecommits() bool {
	voters := m.logOf(m.Round).precommits.voters
	if m.timers.precommit.running || !isQuorum(m.committee, voters|m.beyond(m.Round)) {
		return false
	}
	m.timers.precommit.running = true
	return true
}

// uponPrecommitsForValue is lines 49 to 51. The host does the rest, with a new machine. It also
// fetches a decision whose value or precommits are not here.
func (m *Machine[V]) uponPrecommitsForValue() *Decision[V] {
	value, precommits := m.won(0, func(log *roundLog[V]) *tally { return &log.precommits })
	if precommits == nil {
		return nil
	}
	return &Decision[V]{value, precommits}
}

// reach notes that a member has come to a round, and is lines 55 and 56: this server joins the
// latest round that f+1 have reached, since a correct one is among them.
func (m *Machine[V]) reach(member identity.Member, round Round) {
	m.positions[member].Round = max(m.positions[member].Round, round)
	if m.beyond(m.Round).Len() < m.committee.OneCorrect() {
		return
	}
	rounds := make([]Round, len(m.positions))
	for i, p := range m.positions {
		rounds[i] = p.Round
	}
	slices.Sort(rounds)
	m.startRound(rounds[len(rounds)-m.committee.OneCorrect()])
}

// onTimeoutPropose is lines 57 to 60.
func (m *Machine[V]) onTimeoutPropose() bool {
	expired := m.timers.propose >= m.timeout(timeoutPropose) || m.distrustsProposer()
	if m.Step != Propose || !expired {
		return false
	}
	m.prevote(Nil)
	return true
}

// onTimeoutPrevote is lines 61 to 64.
func (m *Machine[V]) onTimeoutPrevote() bool {
	if m.Step != Prevote || m.timers.prevote.elapsed < m.timeout(timeoutVote) {
		return false
	}
	m.precommit(Nil)
	return true
}

// onTimeoutPrecommit is lines 65 to 67.
func (m *Machine[V]) onTimeoutPrecommit() bool {
	if m.timers.precommit.elapsed < m.timeout(timeoutVote) {
		return false
	}
	m.startRound(m.Round + 1)
	return true
}

func (m *Machine[V]) prevote(digest protocols.Digest) {
	m.Step = Prevote
	m.Prevoted = digest
	m.cast(Prevote, digest)
}

func (m *Machine[V]) precommit(digest protocols.Digest) {
	m.Step = Precommit
	m.Precommitted = digest
	m.cast(Precommit, digest)
}

// cast is the paper's "broadcast", which includes the sender.
func (m *Machine[V]) cast(step Step, digest protocols.Digest) {
	v := m.sign(step, digest)
	m.OnVote(v)
	m.host.SendVote(m.others, v)
	m.gossip.sinceVoted = 0
}

func (m *Machine[V]) sign(step Step, digest protocols.Digest) SignedVote {
	return Sign(m.committee, m.key, Vote{step, m.Height, m.Round, digest})
}
