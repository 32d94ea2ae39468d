// Package lag tracks how far each member says that it has come, for metrics and readiness. No rule reads it.
package lag

import (
	"slices"
	"sync"
	"time"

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
	// heard is the members that have reported, this one included.
	heard identity.MemberSet
	// goal is what some correct member had delivered at the time since. keepsUp says that this server reached the
	// last goal in time.
	goal    brb.Cut
	since   time.Time
	keepsUp bool
	started time.Time
}

// behindAfter is how long a server may take to deliver what others have, before it is said to be behind.
const behindAfter = 3 * time.Second

// NewTracker returns the tracker of one member, to which nobody has reported.
func NewTracker(committee *identity.Committee, self identity.Member) *Tracker {
	t := &Tracker{committee: committee, self: self, started: time.Now()}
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
	isFirstWord := !t.heard.Has(member)
	t.heard = t.heard.With(member)
	switch {
	case t.heard.Len() < t.committee.Quorum():
	case t.goal == nil || isFirstWord && time.Since(t.started) < behindAfter: // A liar may have been among the first.
		t.setGoal(false)
	case member == t.self && !t.lacks():
		t.setGoal(time.Since(t.since) <= behindAfter)
	}
}

func (t *Tracker) setGoal(keepsUp bool) {
	t.goal = brb.Vouched(t.committee, t.cuts())
	t.since = time.Now()
	t.keepsUp = keepsUp || !t.lacks()
}

// lacks reports whether this server is short of its goal, unless the members that vouched for that no longer do.
func (t *Tracker) lacks() bool {
	cuts := t.cuts()
	return t.goal.Ahead(cuts[t.self]) > 0 && brb.Vouched(t.committee, cuts).Ahead(cuts[t.self]) > 0
}

// Standing says whether enough members have reported for this server to know how it stands, and whether it is behind.
// One that has just started is behind if it lacks anything. After that, it is not for being a moment later than others.
func (t *Tracker) Standing() (informed, behind bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.goal != nil, t.lacks() && (!t.keepsUp || time.Since(t.since) > behindAfter)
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
	cuts := t.cuts()
	return brb.Vouched(t.committee, cuts).Ahead(cuts[member])
}

func (t *Tracker) cuts() []brb.Cut {
	cuts := make([]brb.Cut, len(t.delivered))
	for i, delivered := range t.delivered {
		cuts[i] = brb.Cut{}
		for m, count := range delivered {
			cuts[i][brb.Origin{Member: identity.Member(m)}] = count
		}
	}
	return cuts
}
