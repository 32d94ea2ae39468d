package pool

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// sums adds up the costs of pending requests.
type sums struct {
	all, unsent, unseconded int
	// byKey covers those that are allowed, and not yet in their key's debt.
	byKey map[identity.PublicKey]int
}

func (p *Pool) count(e *Entry, sign int) {
	if !e.IsPending() {
		return
	}
	cost := sign * int(e.Cost)
	p.sums.all += cost
	if p.IsUnsent(e) {
		p.sums.unsent += cost
	}
	if e.Sponsors.Has(p.self) {
		p.sums.unseconded += cost
	}
}

// onKey reports whether a pending request counts against its key. A leg does not, or a party could crowd its
// own leg out once the others had landed.
func onKey(e *Entry) bool { return e.Allowed && !e.Stuck && !e.IsLeg }

func (p *Pool) countForKey(e *Entry, sign int) {
	if !onKey(e) {
		return
	}
	p.sums.byKey[e.Author] += sign * int(e.Cost)
	if p.sums.byKey[e.Author] == 0 {
		delete(p.sums.byKey, e.Author)
	}
}

// Cost returns the cost of all pending requests.
func (p *Pool) Cost() int { return p.sums.all }

// IsUnsent reports whether this server has endorsed a pending request, and that has yet to be delivered.
func (p *Pool) IsUnsent(e *Entry) bool {
	return e.IsPending() && e.Endorsed && !e.Endorsers().Has(p.self)
}

// Unsent returns the cost of the requests for which [Pool.IsUnsent] holds.
func (p *Pool) Unsent() int { return p.sums.unsent }

// KeyHasRoom reports whether a key's account can take a cost.
func (p *Pool) KeyHasRoom(key identity.PublicKey, cost int) bool {
	return p.sums.byKey[key]+p.keyDebt(key)+cost <= p.key.Size
}

// MaySponsor reports whether this server can endorse a request that the others might all charge it for, and
// still owe each of them no more than half a bucket.
func (p *Pool) MaySponsor(e *Entry) bool {
	return p.sums.unseconded+p.Debt(p.self)+int(e.Cost) <= p.own.Size
}

// Allow marks a pending request as valid, and allowed by this server's rules.
func (p *Pool) Allow(e *Entry) {
	if !e.Allowed {
		e.Allowed = true
		p.countForKey(e, +1)
		p.touch(e)
	}
}

// Endorse marks a pending request as endorsed by this server.
func (p *Pool) Endorse(e *Entry) {
	p.count(e, -1)
	e.Endorsed = true
	p.count(e, +1)
	p.touch(e)
}

// Sponsor charges a member for a pending request. This server's own charge joins its debt only when the request
// leaves memory, so that it cannot drain before the others have begun to drain theirs.
func (p *Pool) Sponsor(e *Entry, m identity.Member) {
	p.count(e, -1)
	e.Sponsors = e.Sponsors.With(m)
	p.count(e, +1)
	p.touch(e)
	if m != p.self {
		p.Charge(m, int(e.Cost))
	}
}

// AddEndorsement records a delivered endorsement. With f+1 a correct server has allowed the request, so its
// sponsors get their refund.
func (p *Pool) AddEndorsement(e *Entry, slot brb.Slot) {
	p.count(e, -1)
	e.Endorsements = append(e.Endorsements, slot)
	e.Endorsed = e.Endorsed || e.IsPending() && slot.Member == p.self
	if e.Sponsors != 0 && gset.Stored(p.committee, e.Endorsers()) {
		for m := range (e.Sponsors & p.committee.All()).Without(p.self).Members() {
			p.Charge(m, -p.costOf(e))
		}
		e.Sponsors = 0
	}
	p.count(e, +1)
	p.touch(e)
}

func (p *Pool) costOf(e *Entry) int {
	if e.Cost == 0 {
		if r := p.Request(e); r != nil {
			e.Cost = uint32(r.Cost())
			e.Author = r.Author
		}
	}
	return int(e.Cost)
}

// Settle ends a request that is stored. Its key gets back whatever it was charged.
func (p *Pool) Settle(e *Entry) {
	p.leave(e)
	p.chargeSelf(e)
	if e.Stuck {
		cost := p.costOf(e)
		p.chargeKey(e.Author, -cost)
	}
	// Another request may have brought its entries. A member that has relied on this server's word may yet name it.
	e.Marks = state.Marks{Allowed: e.Allowed && len(e.Endorsements) == 0}
}

// Park moves a request that is not stored out of memory, and its cost into the debts of those who pay for it.
func (p *Pool) Park(e *Entry) {
	chargeKey := e.IsPending() && onKey(e)
	p.leave(e)
	p.chargeSelf(e)
	if chargeKey {
		e.Stuck = true
		p.chargeKey(e.Author, int(e.Cost))
	}
	e.Parked = true
	if !p.hasParked {
		p.hasParked = true
		p.state.NoteParked()
	}
}

// Abandon ends a request that can never be stored.
func (p *Pool) Abandon(e *Entry) {
	p.Park(e)
	e.Parked = false
}

func (p *Pool) chargeSelf(e *Entry) {
	if e.Sponsors.Has(p.self) {
		e.Sponsors = e.Sponsors.Without(p.self)
		p.Charge(p.self, int(e.Cost))
	}
}
