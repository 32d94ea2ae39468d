package order

import (
	"encoding/binary"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/recovery"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
)

// A server that has lost its disk sits out every height at which it may have voted. If it voted at a height, a
// quorum had precommitted at the one below, and so had stored the one below that. Enough witnesses include a correct
// member of that quorum, so it sits out through the highest height that they have stored, plus two.
//
// An idle cluster would never get there. So members fill those heights with empty values, once for each life of
// each member.
type rejoining struct {
	// life is this server's, as the storage has it, and told says that [Machine.SetLife] has confirmed it.
	life brb.Incarnation
	told bool
	// sitsOut is the last height that this life does not vote at, or 0 until that is known.
	sitsOut tendermint.Height
	// claims has, for each witness, the height that it first reported to this life.
	claims map[identity.Member]tendermint.Height

	// granted is the last height that some member has been granted filling for, and grantedTo has the last life of
	// each member that has.
	granted   tendermint.Height
	grantedTo [identity.MaxMembers]brb.Incarnation
}

const unvotedHeights = 2

func (m *Machine) loadRejoining(told bool) {
	m.rejoining = rejoining{told: told, claims: map[identity.Member]tendermint.Height{}}
	value, found := m.chain.writer.Get([]byte(lifeKey))
	switch {
	case len(value) == 10:
		m.rejoining.life = brb.Incarnation(binary.BigEndian.Uint16(value))
		m.rejoining.sitsOut = tendermint.Height(binary.BigEndian.Uint64(value[2:]))
	case found:
		m.chain.damaged([]byte(lifeKey))
	}
}

func (m *Machine) saveRejoining() {
	value := binary.BigEndian.AppendUint16(nil, uint16(m.rejoining.life))
	m.chain.writer.Set([]byte(lifeKey), binary.BigEndian.AppendUint64(value, uint64(m.rejoining.sitsOut)))
	m.sendReports()
}

// SetLife passes on the life of the server's replica, once that is informed, and whenever it changes.
func (m *Machine) SetLife(life brb.Incarnation) {
	r := &m.rejoining
	r.told = true
	if life != r.life {
		r.life = life
		r.sitsOut = 0
		clear(r.claims)
		m.saveRejoining()
	}
}

// isRejoining reports whether this server may have voted at the present height, and forgotten it.
func (m *Machine) isRejoining() bool {
	r := &m.rejoining
	return r.life > 0 && (r.sitsOut == 0 || m.chain.height < r.sitsOut)
}

// abstains does not hold once more than f have lost their disks: they would wait for each other for ever.
func (m *Machine) abstains() bool {
	if !m.isRejoining() {
		return !m.rejoining.told
	}
	return m.lost() <= m.committee.F()
}

// lost counts the members that are rejoining, by their own word.
func (m *Machine) lost() (count int) {
	for i := range m.peers {
		if m.peers[i].life > 0 || i == int(m.self) && m.isRejoining() {
			count++
		}
	}
	return count
}

// noteRejoining takes what a member's report says about its own rejoining, and about this server's.
func (m *Machine) noteRejoining(from identity.Member, report *report) {
	r := &m.rejoining
	if _, claimed := r.claims[from]; !claimed && (report.yourLife == r.life || report.smartBFT) {
		r.claims[from] = report.stored
	}
	if report.life > r.grantedTo[from] && report.sitsOut > 0 && report.sitsOut <= m.chain.height+unvotedHeights {
		r.grantedTo[from] = report.life
		r.granted = max(r.granted, report.sitsOut)
		m.sendReports()
	}
}

// rejoin finds the last height to sit out. A witness counts once its height is here too, which proves it.
func (m *Machine) rejoin() {
	r := &m.rejoining
	if r.life == 0 || r.sitsOut > 0 {
		return
	}
	witnesses := 0
	for _, claim := range r.claims {
		if claim <= m.chain.height {
			witnesses++
		}
	}
	if witnesses >= recovery.Witnesses(m.committee) {
		r.sitsOut = m.chain.height + unvotedHeights
		m.saveRejoining()
	}
}

// filling returns the last height at which this server accepts an empty value: one that it has granted, or that
// f+1 others accept.
func (m *Machine) filling() tendermint.Height {
	heights := make([]tendermint.Height, len(m.peers))
	for i := range m.peers {
		heights[i] = m.peers[i].filling
	}
	slices.Sort(heights)
	return max(m.rejoining.granted, m.rejoining.sitsOut, heights[len(heights)-m.committee.OneCorrect()])
}

// wantsFilling reports whether 2f+1 members accept an empty value at the next height. Then all correct ones will.
func (m *Machine) wantsFilling() bool {
	accepting := 0
	for member := range m.others.Members() {
		if m.peers[member].filling > m.chain.height {
			accepting++
		}
	}
	return accepting+1 >= m.committee.MostlyCorrect() && m.filling() > m.chain.height
}
