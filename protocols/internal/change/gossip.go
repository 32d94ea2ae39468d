package change

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Members report this often during an attempt, and between attempts once there has been one.
const (
	busyReports = protocols.TicksPerSecond / 4
	idleReports = 2 * protocols.TicksPerSecond
)

// A peer is what the machine keeps about another member.
type peer struct {
	// joined is the last attempt that it has said that it has joined.
	joined uint64
	// quietUntil keeps it from having a large frame sent more than once a tick.
	quietUntil protocols.Tick
}

func (m *Machine) send(to identity.MemberSet, data []byte) {
	if to != 0 {
		m.out = append(m.out, Frame{to, data})
	}
}

func (m *Machine) sendAttempt(to identity.MemberSet) {
	m.send(to, pb.Marshal(&votingpb.ChangeFrame{Of: &votingpb.ChangeFrame_Attempt{Attempt: m.joined.proto()}}))
}

func (m *Machine) sendReport(to identity.MemberSet) {
	position := m.voting.Position()
	m.send(to, pb.Marshal(&votingpb.ChangeFrame{Of: &votingpb.ChangeFrame_Report{Report: &votingpb.ChangeReport{
		Decided: m.decided, Joined: m.joined != nil,
		Round: uint32(position.Round), PolkaRounds: uint32(position.ValidRound + 1),
	}}}))
}

func (m *Machine) tickGossip() {
	isBusy := m.joined != nil || m.standing.Recovering
	if isBusy && m.now%busyReports == 0 || m.decided > 0 && m.now%idleReports == 0 {
		m.sendReport(m.others)
	}
}

// onReport gives a member what it lacks: the next decision, or the attempt. One that is ahead gets a report, and
// then does the same for this server.
func (m *Machine) onReport(from identity.Member, r *votingpb.ChangeReport) {
	p := &m.peers[from]
	if r.GetJoined() {
		p.joined = r.GetDecided() + 1
	}
	if m.joined != nil && r.GetDecided() == m.decided {
		position := tendermint.Position{Round: tendermint.Round(r.GetRound())}
		position.ValidRound = tendermint.Round(r.GetPolkaRounds()) - 1
		m.voting.OnPosition(from, position)
	}
	if m.now < p.quietUntil {
		return
	}
	p.quietUntil = m.now + 1
	switch {
	case r.GetDecided() < m.decided:
		m.send(from.Set(), m.state.DecidedAttempt(r.GetDecided()+1))
		m.sendReport(from.Set())
	case r.GetDecided() > m.decided || r.GetJoined() && m.joined == nil:
		m.sendReport(from.Set())
	}
	if m.joined != nil && r.GetDecided() == m.decided && !r.GetJoined() {
		m.sendAttempt(from.Set())
	}
}

// abstains keeps a server that has lost its disk from contradicting what it has forgotten. It signs and votes only
// once a quorum has joined the attempt, and none of those gives testimony before the attempt is decided. So a server
// recovers only once it knows the decision of each attempt that it took part in.
func (m *Machine) abstains() bool {
	joiners := 1
	for member := range m.others.Members() {
		if m.peers[member].joined == m.joined.number {
			joiners++
		}
	}
	return joiners < m.committee.Quorum() || !m.standing.Informed || m.standing.Recovering
}
