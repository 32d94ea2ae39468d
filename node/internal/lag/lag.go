// Package lag tracks how far each member says that it has come, for metrics and readiness. No rule reads it.
package lag

import (
	"slices"
	"sync"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
)

// A Tracker is safe for concurrent use.
type Tracker struct {
	committee *identity.Committee
	self      identity.Member

	mu sync.Mutex
	// delivered[a][b] is how many of b's batches a has delivered.
	delivered [][]uint64
}

// NewTracker returns the tracker of one member, to which nobody has reported.
func NewTracker(committee *identity.Committee, self identity.Member) *Tracker {
	t := &Tracker{committee: committee, self: self}
	for range committee.N() {
		t.delivered = append(t.delivered, make([]uint64, committee.N()))
	}
	return t
}

// Report takes how many of each member's batches one member has delivered.
func (t *Tracker) Report(member identity.Member, delivered []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.delivered[member] = delivered
}

// ReportProgress is like [Tracker.Report], for the broadcast's own form.
func (t *Tracker) ReportProgress(member identity.Member, progress brb.Progress) {
	delivered := make([]uint64, t.committee.N())
	for _, slot := range progress {
		delivered[slot.Member] += slot.Number
	}
	t.Report(member, delivered)
}

// Own returns this server's last report.
func (t *Tracker) Own() []uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.delivered[t.self])
}

// Of returns how many batches a member lacks that f+1 members have delivered.
func (t *Tracker) Of(member identity.Member) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	cuts := make([]brb.Cut, len(t.delivered))
	for i, delivered := range t.delivered {
		cuts[i] = brb.Cut{}
		for m, count := range delivered {
			cuts[i][brb.Origin{Member: identity.Member(m)}] = count
		}
	}
	return brb.Vouched(t.committee, cuts).Ahead(cuts[member])
}
