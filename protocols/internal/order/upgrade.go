package order

import (
	"sort"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// upgradeStep is about how many keys an upgrade writes between commits.
const upgradeStep = 8192

// Upgrade adds what data format 2 lacks: the hash of the history at each height, and the index by
// which a retry finds earlier attempts. It must have finished before [New] is called. If it is cut
// short, it goes on from its last commit.
func Upgrade(storage protocols.Writer, commit func() error) error {
	s := state.New(storage)
	a := &archive{storage: storage, view: &s.View}
	last := a.storedHeight()
	done := tendermint.Height(sort.Search(int(last), func(i int) bool { return !a.hasHistory(tendermint.Height(i + 1)) }))
	history := a.historyAt(done)
	written := 0
	for height := done + 1; height <= last; height++ {
		d := a.storedForm(height)
		a.eachRequest(d, func(r *protocols.Request, first uint64) {
			if isAttempt(r) {
				noteAttempt(s, s.Attempts(state.AttemptKeyOf(r)), r, first)
				written++
			}
		})
		history = nextHistory(history, d.GetPayload())
		storage.Set(keyAt(historyKey, height), history[:])
		written++
		if err := a.err(); err != nil {
			return err
		}
		if written < upgradeStep && height < last {
			continue
		}
		written = 0
		if err := commit(); err != nil {
			return err
		}
	}
	return a.err()
}

// bind takes the last proposal that this server committed to under SmartBFT.
//
// If that is for the next height, some server may have decided it, so this one locks on it as if in
// round 0. Any polka for another value lifts that lock, and rightly: it shows that no quorum committed.
func (m *Machine) bind(committed *pb.Decision, s *tendermint.State[*Value]) {
	encoded := &votingpb.Value{Header: committed.GetHeader(), Payload: committed.GetPayload(), Metadata: committed.GetMetadata()}
	value, err := ParseValue(m.committee, encoded)
	if err != nil || value.Height != s.Height {
		return
	}
	m.bound = value
	m.chain.writer.Set([]byte(boundKey), pb.Marshal(encoded))
	s.Locked = value.digest
	s.LockedRound = 0
}
