package node

import (
	"slices"
	"sync"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
)

// standing is how far each member says that it has come, for metrics and readiness. No rule reads it.
type standing struct {
	committee *identity.Committee
	self      identity.Member

	mu sync.Mutex
	// delivered[a][b] is how many of b's batches a has delivered.
	delivered [][]uint64
}

func newStanding(committee *identity.Committee, self identity.Member) *standing {
	s := &standing{committee: committee, self: self}
	for range committee.N() {
		s.delivered = append(s.delivered, make([]uint64, committee.N()))
	}
	return s
}

func (s *standing) report(member identity.Member, delivered []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.delivered[member] = delivered
}

func (s *standing) reportProgress(member identity.Member, progress brb.Progress) {
	delivered := make([]uint64, s.committee.N())
	for _, slot := range progress {
		delivered[slot.Member] += slot.Number
	}
	s.report(member, delivered)
}

func (s *standing) own() []uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.delivered[s.self])
}

// lags returns, for each member, how many batches it lacks that f+1 members have delivered.
func (s *standing) lags() []uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	cuts, lags := make([]brb.Cut, len(s.delivered)), make([]uint64, len(s.delivered))
	for i, delivered := range s.delivered {
		cuts[i] = brb.Cut{}
		for m, count := range delivered {
			cuts[i][brb.Origin{Member: identity.Member(m)}] = count
		}
	}
	vouched := brb.Vouched(s.committee, cuts)
	for i, cut := range cuts {
		lags[i] = vouched.Ahead(cut)
	}
	return lags
}
