package deal

import (
	"errors"
	"fmt"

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
	recent, older map[ballot]identity.MemberSet
	coordinators  *Coordinators
	// own is empty unless the target is a cluster.
	own Trail
}

// A ballot is what votes are counted for: a deal, in one epoch of its coordinator.
type ballot struct {
	deal   protocols.DealID
	domain identity.ClusterID
}

// NewGate returns the gate of a target, given how to tell that a promise is that target's own.
// The target must promise only deals whose [Terms.Carriers] it trusts.
func NewGate(target identity.ClusterID, binds func(*Terms, Promise) bool) *Gate {
	return &Gate{
		target: target, binds: binds, recent: map[ballot]identity.MemberSet{},
		coordinators: NewCoordinators(nil, nil),
	}
}

// ClusterGate returns the gate of one of a cluster's servers.
func ClusterGate(committee *identity.Committee) *Gate {
	g := NewGate(committee.ID(), func(t *Terms, p Promise) bool { return p.Binds(committee, Take, t.ID()) })
	g.own = TrailOf(committee)
	return g
}

// Remember has the gate keep what it sees of coordinators' members where that outlasts it. Otherwise the votes of their
// former members count again after a restart. It must be called before any other method.
func (g *Gate) Remember(c *Coordinators) { g.coordinators = c }

// notice learns of a coordinator's later members. Their lineage is its own proof, and the promise keeps strangers
// from filling the memory.
func (g *Gate) notice(p *Parcel) error {
	c := p.Coordinator
	if p.Terms.Helpers != nil || c == nil || c.Epoch() == 0 || c.ID() != p.Terms.Coordinator || c.ID() == g.target ||
		int(c.Epoch()) < len(g.coordinators.trail(c.ID())) || !g.binds(p.Terms, p.Promise) {
		return nil
	}
	return g.coordinators.learn(TrailOf(c))
}

// isLatest reports whether no later members of a coordinator are known, nor rival ones.
func (g *Gate) isLatest(coordinator *identity.Committee) bool {
	if coordinator.ID() == g.target {
		return g.own.isKeptTo(coordinator)
	}
	return g.coordinators.trail(coordinator.ID()).isKeptTo(coordinator)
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
	if err := g.notice(p); err != nil {
		return fmt.Errorf("%w, as the coordinator's members cannot be saved", ErrNeedsVotes)
	}
	if p.Terms.Helpers == nil && !g.isLatest(p.Coordinator) {
		return errors.New("the coordinator's members have changed since that vote")
	}
	b := ballot{id, p.domain()}
	voters := g.recent[b] | g.older[b]
	if !voters.Has(seat) && voters.Len() < need {
		if !p.Carrier.Verify(identity.PurposeVote, b.domain, id[:], p.Vote) {
			return errors.New("the vote's signature is wrong")
		}
		if voters == 0 && !g.binds(p.Terms, p.Promise) {
			return errNotPromised
		}
		if len(g.recent) >= gateDeals {
			g.older = g.recent
			g.recent = map[ballot]identity.MemberSet{}
		}
		voters = voters.With(seat)
		g.recent[b] = voters
	}
	if voters.Len() < need {
		return ErrNeedsVotes
	}
	return nil
}
