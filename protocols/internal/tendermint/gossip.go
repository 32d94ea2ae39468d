package tendermint

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

const (
	// votePeriod is how often a server sends its votes again, until the height is decided.
	votePeriod protocols.Tick = protocols.TicksPerSecond / 4
	// polkaPeriod is the same for its latest polka, which is as large as its value.
	polkaPeriod protocols.Tick = 2 * protocols.TicksPerSecond
)

// A Position is how far a member has come in a height. Members report theirs all the time.
type Position struct{ Round, ValidRound Round }

type gossip struct {
	sinceVoted protocols.Tick
	polka      polkaGossip
}

type polkaGossip struct {
	forwarded bool
	// age counts from when the polka was seen, or last forwarded.
	age protocols.Tick
}

// Position returns this server's own.
func (m *Machine[V]) Position() Position { return Position{m.Round, m.ValidRound()} }

// OnPosition takes a member's report about this height.
func (m *Machine[V]) OnPosition(from identity.Member, p Position) {
	m.positions[from].ValidRound = p.ValidRound
	m.reach(from, p.Round)
}

// beyond returns the members that have left a round for a later one.
//
// They count toward starting that round's timeouts, as if they had voted in it. In the paper, gossip
// would bring this server the votes that let them leave. Here a liar may have shown those to them
// alone, and the round would never end.
func (m *Machine[V]) beyond(round Round) (members identity.MemberSet) {
	for i, p := range m.positions {
		if p.Round > round {
			members = members.With(identity.Member(i))
		}
	}
	return members
}

// ownVotes returns those that this server has cast in the present round.
func (m *Machine[V]) ownVotes() (votes []SignedVote) {
	if m.Step >= Prevote {
		votes = append(votes, m.sign(Prevote, m.Prevoted))
	}
	if m.Step >= Precommit {
		votes = append(votes, m.sign(Precommit, m.Precommitted))
	}
	return votes
}

func (m *Machine[V]) resendVotes() {
	m.gossip.sinceVoted++
	if m.gossip.sinceVoted%votePeriod != 0 {
		return
	}
	for _, v := range m.ownVotes() {
		m.host.SendVote(m.others, v)
	}
}

// forwardPolka sends the latest polka to the members that lack it. Otherwise a liar could complete a
// polka for one server at a time, and keep two locked on different values for ever.
//
// A round that goes well is decided before this is due. In one that does not, the polka leaves as
// timeoutPrecommit begins, so that the next proposer has it in time.
func (m *Machine[V]) forwardPolka() {
	if m.Valid == nil {
		return
	}
	g := &m.gossip.polka
	g.age++
	failing := m.timers.precommit.running || m.ValidRound() < m.Round
	due := g.age >= polkaPeriod || failing && !g.forwarded
	if !due {
		return
	}
	*g = polkaGossip{forwarded: true}
	var lacking identity.MemberSet
	for member := range m.others.Members() {
		if m.positions[member].ValidRound < m.ValidRound() {
			lacking = lacking.With(member)
		}
	}
	m.host.SendPolka(lacking, *m.Valid)
}

// Connected sends a member what it may have missed while it could not be reached. That only saves
// waiting for the round to fail.
func (m *Machine[V]) Connected(member identity.Member) {
	if m.HasProposal() && m.host.Proposer(m.Round) == m.self {
		m.host.SendProposal(member.Set(), *m.logOf(m.Round).proposal)
	}
	for _, v := range m.ownVotes() {
		m.host.SendVote(member.Set(), v)
	}
}
