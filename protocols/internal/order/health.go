package order

import (
	"fmt"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
)

// Health is how a server's ordering stands. Only a change of members acts on it.
type Health struct {
	// Height is how many decisions are stored, and Round the attempt at the next.
	Height uint64
	Round  int
	// Leading says that this server proposes in that round.
	Leading bool
	// Problem says what is wrong, if anything. It changes only when the trouble does.
	Problem string
	// Ready is false if the problem keeps this server from its part in ordering.
	Ready bool
	// Life is the last that [Machine.SetLife] has given.
	Life brb.Incarnation
	// Rejoining says that this server has lost its disk, and may have voted at the next height.
	Rejoining bool
	// Forked says that f+1 members have another history, and Dissenters is all that do.
	Forked     bool
	Dissenters identity.MemberSet
	// Rival is the last height at which a certificate contradicted what this server has stored, or 0.
	Rival uint64
	// Stopped is the attempt at a change of members for which it has stopped, or 0.
	Stopped uint64
}

// A lagGauge tells a server that is behind from one that is merely a moment later than the others.
type lagGauge struct {
	// goal is a height that some correct member had reached at the time since.
	goal  tendermint.Height
	since protocols.Tick
}

func (m *Machine) tickLag() {
	if m.chain.height >= m.lag.goal {
		m.lag = lagGauge{m.vouchedHeight(), m.now}
	}
}

// Health returns how ordering stands.
func (m *Machine) Health() Health {
	h := Health{
		Height:     uint64(m.chain.height),
		Round:      int(m.voting.Round),
		Leading:    host{m}.Proposer(m.voting.Round) == m.self,
		Life:       m.rejoining.life,
		Rejoining:  m.isRejoining(),
		Forked:     m.forked(),
		Dissenters: m.dissenters,
		Rival:      uint64(m.rival),
	}
	h.Problem, h.Ready = m.diagnose()
	if m.hold.Stops {
		h.Stopped = m.hold.Attempt
	}
	return h
}

func (m *Machine) diagnose() (problem string, ready bool) {
	heard := m.self.Set()
	upgraded := m.self.Set()
	for member := range m.others.Members() {
		p := &m.peers[member]
		if m.now >= p.heardUntil {
			continue
		}
		heard = heard.With(member)
		if !p.smartBFT {
			upgraded = upgraded.With(member)
		}
	}
	quorum := m.committee.Quorum()
	f := protocols.Tick(m.committee.F())
	late := m.chain.height < m.lag.goal && m.now-m.lag.since >= behindAfter+f*pullGrace
	stalled := m.waited >= stalledAfter+f*failedRound
	switch {
	case m.forked():
		return "its ordered ledgers differ from those of f+1 other servers, so it has stopped ordering", false
	case heard.Len() < quorum:
		const format = "it hears of ordered ledgers from %d servers, itself included, and a quorum is %d"
		return fmt.Sprintf(format, heard.Len(), quorum), false
	case late || m.vouchedHeight() > m.chain.height+maxPulled:
		return "its ordered ledgers are behind the others'", false
	case m.isRejoining() && m.abstains():
		// It too stays ready if it waits for the next upgrade.
		const problem = "it has lost its disk, and does not vote until the ordered ledgers have moved on"
		return problem, upgraded != heard && upgraded.Len() <= quorum
	case stalled && upgraded.Len() < quorum:
		// It stays ready, or an upgrade that waits for each server in turn would never get past this.
		return fmt.Sprintf("ordering waits until %d servers are upgraded, and %d are", quorum, upgraded.Len()), true
	case stalled && m.bindingsConflict():
		return "ordering is stalled: servers committed to different proposals before the upgrade", false
	case stalled:
		return "ordering is stalled", false
	case m.rival > 0:
		return fmt.Sprintf("it has seen a certificate that contradicts its ordered ledgers at height %d", m.rival), true
	}
	return "", true
}

// bindingsConflict reports whether SmartBFT's logs bind servers to different values at this height.
func (m *Machine) bindingsConflict() bool {
	values := map[protocols.Digest]bool{}
	if m.bound != nil {
		values[m.bound.digest] = true
	}
	for member := range m.others.Members() {
		if p := &m.peers[member]; p.stored == m.chain.height && p.bound != (protocols.Digest{}) {
			values[p.bound] = true
		}
	}
	return len(values) > 1
}
