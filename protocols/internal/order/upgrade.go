package order

import (
	"fmt"
	"slices"
	"sort"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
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
	nextIsToDo := func(height int) bool { return !a.hasHistory(tendermint.Height(height + 1)) }
	done := tendermint.Height(sort.Search(int(last), nextIsToDo))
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
func (m *Machine) bind(committed *pb.Decision, s *tendermint.State[*Value]) error {
	value, err := ParseValue(m.committee, valueIn(committed))
	if err != nil {
		return fmt.Errorf("the last commit in SmartBFT's log cannot be read: %w", err)
	}
	if value.Height == s.Height {
		m.bound = value
		m.chain.writer.Set([]byte(boundKey), pb.Marshal(value.encoded))
		s.Locked = value.digest
		s.LockedRound = 0
	}
	return nil
}

// validAfterSmartBFT judges a value in SmartBFT's form, which one height may need: the proposer may be
// bound to it, and with f servers down nothing else could be decided. So it asks only what SmartBFT asked.
//
// A resumable request would not be resumed in this form. No correct client gave SmartBFT one, so that
// takes the word of a correct server that it is bound.
func (m *Machine) validAfterSmartBFT(v *Value) bool {
	if !m.chain.afterSmartBFT {
		return false
	}
	bound := 0
	for member := range m.others.Members() {
		if m.peers[member].bound == v.digest {
			bound++
		}
	}
	if bound >= m.committee.OneCorrect() || m.bound != nil && m.bound.digest == v.digest {
		return true
	}
	resumable := func(r *protocols.Request) bool { return r.Retry == protocols.RetryResumable }
	return v.check(m.committee) == nil && !slices.ContainsFunc(v.requests, resumable)
}
