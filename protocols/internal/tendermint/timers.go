package tendermint

import "github.com/bdso-project/bdso/protocols"

const (
	// timeoutPropose is most of the pause when a proposer dies. It leaves the host time to pass a
	// proposer what it lacks.
	timeoutPropose protocols.Tick = protocols.TicksPerSecond * 3 / 4
	// timeoutVote is the paper's timeoutPrevote, and its timeoutPrecommit.
	timeoutVote protocols.Tick = protocols.TicksPerSecond / 5
	// maxDoublings only keeps a timeout from overflowing.
	maxDoublings = 20
)

// timers are those of the present round.
type timers struct {
	// propose counts only the ticks in which work waited, so an idle cluster stays in its round.
	propose            protocols.Tick
	prevote, precommit timer
}

type timer struct {
	running bool
	elapsed protocols.Tick
}

func (t *timer) tick() {
	if t.running {
		t.elapsed++
	}
}

// timeout doubles with every f+1 rounds. One of those had a correct proposer, so the network is slow.
func (m *Machine[V]) timeout(first protocols.Tick) protocols.Tick {
	return first << min(int(m.Round)/m.committee.OneCorrect(), maxDoublings)
}

// distrustsProposer makes this round's timeoutPropose zero. Timeouts have no bearing on safety.
func (m *Machine[V]) distrustsProposer() bool { return m.host.Distrusts(m.Round) }

// Busy reports whether this server has a reason to want the height decided. A polka is one: some
// server may have decided its value.
func (m *Machine[V]) Busy() bool { return m.Valid != nil || m.host.Waiting() }

// Tick advances time by one [protocols.Tick].
func (m *Machine[V]) Tick() {
	if m.Busy() {
		m.timers.propose++
	}
	m.timers.prevote.tick()
	m.timers.precommit.tick()
	m.resendVotes()
	m.forwardPolka()
}
