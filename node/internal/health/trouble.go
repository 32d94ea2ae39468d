package health

import (
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/node/store"
)

// A check looks for one kind of trouble. Its name is the label of the metric.
type check struct {
	name string
	find func(*Monitor) trouble
	// logged says that the monitor logs it. The parts log the rest themselves, in more detail.
	logged bool
}

// A trouble is what a check has found. The zero value is nothing.
type trouble struct {
	// text changes only when the trouble does, so that it is logged once.
	text string
	// tolerable says that the server is ready all the same. elsewhere says that the fault is not this server's.
	tolerable, elsewhere bool
}

// checks are in order, causes before their effects.
var checks = []check{
	{"disk_full", (*Monitor).checkRoom, false},
	{"disk_stalled", (*Monitor).checkDisk, true},
	{"key_in_use", (*Monitor).checkTwin, true},
	{"settings_differ", (*Monitor).checkSettings, true},
	{"recovering", (*Monitor).checkRecovery, false},
	{"changing", (*Monitor).checkChange, false},
	{"no_quorum", (*Monitor).checkQuorum, false},
	{"behind", (*Monitor).checkLag, true},
	{"ordering", (*Monitor).checkOrdering, false},
}

func (m *Monitor) checkRoom() trouble {
	if !m.DiskFull() {
		return trouble{}
	}
	return trouble{text: "its disk is full"}
}

func (m *Monitor) checkDisk() trouble {
	if m.DiskFull() || !slices.ContainsFunc(m.Stores, (*store.Store).Stalled) {
		return trouble{}
	}
	return trouble{text: "its disk does not answer"}
}

func (m *Monitor) checkTwin() trouble {
	if !m.Twinned().Has(m.Me.Self) {
		return trouble{}
	}
	return trouble{text: "another server is running with the same key: stop one of them"}
}

func (m *Monitor) checkSettings() trouble {
	if m.Differing().Len() < m.Me.Committee().OneCorrect() {
		return trouble{}
	}
	own := m.Me.Cluster.Ordered()
	return trouble{text: fmt.Sprintf("its cluster.toml has ordered = %t, and other servers' have %t", own, !own)}
}

func (m *Monitor) checkRecovery() trouble {
	recovery := m.Recovery()
	switch {
	case recovery.Exhausted:
		return trouble{text: replication.Exhausted}
	case recovery.Life > 0 && !m.hasRecovered():
		return trouble{text: "it has lost its disk, and has not yet recovered", tolerable: !recovery.HoldsBack}
	}
	return trouble{}
}

func (m *Monitor) checkChange() trouble {
	if m.Hold().Attempt == 0 {
		return trouble{}
	}
	return trouble{text: "it has paused for a change of members", tolerable: true}
}

func (m *Monitor) checkQuorum() trouble {
	reached := 1
	for member := range m.Me.Others().Members() {
		if m.Reaches(member) {
			reached++
		}
	}
	quorum := m.Me.Committee().Quorum()
	if reached >= quorum {
		return trouble{}
	}
	text := fmt.Sprintf("it reaches %d servers, itself included, and a quorum is %d", reached, quorum)
	return trouble{text: text, elsewhere: true}
}

func (m *Monitor) checkLag() trouble {
	informed, behind := m.Lag.Standing()
	switch {
	case behind:
		return trouble{text: "it is behind the others, and is catching up"}
	case !informed:
		return trouble{text: "it has yet to hear how far the others have come", elsewhere: true}
	}
	return trouble{}
}

func (m *Monitor) checkOrdering() trouble {
	if m.Ordering == nil {
		return trouble{}
	}
	ordering := m.Ordering()
	return trouble{text: ordering.Problem, tolerable: ordering.Ready}
}
