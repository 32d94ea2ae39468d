package deal

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// gateDeals is how many deals a gate remembers at the least. Carriers keep trying, so a vote
// that is forgotten comes again.
const gateDeals = 32 << 10

// ErrNeedsVotes means that a parcel is good, but that too few carriers have brought one.
var ErrNeedsVotes = errors.New("it is waiting for more carriers' votes")

// A Gate decides, for one target, when a leg may land. It is in memory only, and is not safe for
// concurrent use.
type Gate struct {
	target identity.ClusterID
	binds  func(*Terms, Promise) bool
	// When recent fills up it becomes older, and what older held is forgotten.
	recent, older map[protocols.DealID]identity.MemberSet
}

// NewGate returns the gate of a target, given how to tell that a promise is that target's own.
// The target must promise only deals whose [Terms.Carriers] it trusts.
func NewGate(target identity.ClusterID, binds func(*Terms, Promise) bool) *Gate {
	return &Gate{target: target, binds: binds, recent: map[protocols.DealID]identity.MemberSet{}}
}

// ClusterGate returns the gate of one of a cluster's servers.
func ClusterGate(committee *identity.Committee) *Gate {
	return NewGate(committee.ID(), func(t *Terms, p Promise) bool { return p.Binds(committee, Take, t.ID()) })
}

// Admit counts a parcel's vote. It returns nil once the leg may land, [ErrNeedsVotes] until
// then, and another error for a parcel that is bad. It looks at no access rules: the promise did.
func (g *Gate) Admit(p *Parcel) error {
	id := p.Terms.ID()
	if err := p.Terms.checkRecord(uint32(p.Leg), protocols.IDOf(p.Record), len(p.Record)); err != nil {
		return err
	}
	seat, need, isCarrier := p.seat()
	if !isCarrier || p.Terms.Legs[p.Leg].Target != g.target {
		return errors.New("the parcel is for another target, or is not from one of the deal's carriers")
	}
	voters := g.recent[id] | g.older[id]
	if !voters.Has(seat) && voters.Len() < need {
		if !p.Carrier.Verify(identity.PurposeVote, p.Terms.Coordinator, id[:], p.Vote) {
			return errors.New("the vote's signature is wrong")
		}
		if voters == 0 && !g.binds(p.Terms, p.Promise) {
			return errors.New("this target has not promised to take the leg")
		}
		if len(g.recent) >= gateDeals {
			g.older = g.recent
			g.recent = map[protocols.DealID]identity.MemberSet{}
		}
		voters = voters.With(seat)
		g.recent[id] = voters
	}
	if voters.Len() < need {
		return ErrNeedsVotes
	}
	return nil
}
