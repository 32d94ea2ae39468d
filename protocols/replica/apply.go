package replica

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
)

// advance echoes and delivers every batch that it can, and reports whether there
// was any. Deliveries go first, as they free budget and unblock seconds.
func (r *Replica) advance() bool {
	advanced := false
	tasks := r.survey()
	var last brb.Slot // The slot that was just delivered.
	for _, t := range tasks {
		if t.Decided && (t.Depth == 0 || t.Slot == last.At(last.Number+1)) && r.complete(t) && r.mayDeliver(t.Slot.Member) {
			r.broadcast.Deliver(t.Batch)
			r.apply(t.Batch)
			last, advanced = t.Slot, true
		}
	}
	for _, t := range tasks {
		switch {
		case t.Decided || !r.complete(t):
		case t.Recall:
			r.broadcast.Recalled(t.Batch)
		case r.admit(t.Batch):
			r.broadcast.Echo(t.Batch)
			advanced = true
		}
	}
	return advanced
}

// mayDeliver slows a member that is over its budget to one batch a tick. A
// decided batch cannot be refused; but in catch-up one origin could run far
// ahead of those that complete its requests, and fill memory with pending ones.
// Only delivered debt counts: a liar must not be able to slow one server alone.
func (r *Replica) mayDeliver(member identity.Member) bool {
	if r.pool.deliveredDebts[member] <= r.budgets.Member {
		return true
	}
	p := &r.peers[member]
	may := !p.throttled
	p.throttled = true
	return may
}

func (r *Replica) overBudget(member identity.Member) bool {
	return r.pool.debts[member] > r.budgets.Member
}

// admit decides whether a batch, all of whose requests are held, gets an echo,
// and if so charges its member.
func (r *Replica) admit(b *brb.Batch) bool {
	member := b.Slot.Member
	if r.peers[member].repeats > maxRepeats {
		return false
	}
	// A second is free only because another member pays. If it is honest, the
	// batch that it seconds is delivered somewhere, and so will be here.
	for _, digest := range b.Seconded {
		if e := r.pool.entries[digest]; e != nil && len(e.Endorsements) == 0 {
			return false
		}
	}
	debt := r.pool.debts[member]
	for _, digest := range b.Fresh {
		if e := r.pool.entries[digest]; e != nil && !e.Sponsors.Has(member) {
			debt += int(e.Cost)
		}
	}
	if debt > r.budgets.Member {
		return false
	}
	r.chargeFresh(b)
	return true
}

func (r *Replica) chargeFresh(b *brb.Batch) {
	for _, digest := range b.Fresh {
		if e := r.pool.entries[digest]; e != nil {
			r.pool.charge(e, b.Slot.Member)
		}
	}
}

// apply counts the endorsements of a delivered batch.
func (r *Replica) apply(b *brb.Batch) {
	r.out.Delivered = append(r.out.Delivered, b)
	r.chargeFresh(b)
	for _, digest := range b.Requests() {
		r.count(b.Slot, r.pool.locate(digest))
	}
}

func (r *Replica) count(slot brb.Slot, e *entry) {
	if e.Endorsers().Has(slot.Member) {
		r.peers[slot.Member].repeats++
		if slices.ContainsFunc(e.Endorsements, func(s brb.Slot) bool { return s.Origin == slot.Origin }) {
			return
		}
	}
	wasStored := gset.Stored(r.committee, e.Endorsers())
	switch r.pool.addEndorsement(e, slot); {
	case e.Kind == protocols.KindAppend:
		r.countAppend(e)
	case e.Kind != protocols.KindOrder && !wasStored && gset.Stored(r.committee, e.Endorsers()):
		r.store(e)
	}
}

func (r *Replica) store(e *entry) {
	request := r.pool.load(e)
	if request == nil {
		return
	}
	if request.Kind == protocols.KindAccept {
		r.storeAcceptance(e.Place, request)
	} else {
		r.state.AddRecords(e.Place, request)
		r.out.Added += len(request.IDs)
	}
	if !e.settled() {
		r.pool.settle(e)
	}
	r.out.Settled = append(r.out.Settled, Settlement{Request: e.Digest})
}
