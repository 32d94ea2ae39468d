package replica

import (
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
		if !t.Decided && r.complete(t) && r.admit(t.Batch) {
			r.broadcast.Echo(t.Batch)
			advanced = true
		}
	}
	return advanced
}

// mayDeliver slows a member that is over its budget to one batch a tick. A
// decided batch cannot be refused; but in catch-up one origin could run far
// ahead of those that complete its requests, and fill memory with pending ones.
func (r *Replica) mayDeliver(member identity.Member) bool {
	if !r.overBudget(member) {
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
		if e := r.pool.entries[digest]; e != nil && e.Endorsers == 0 {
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
		r.count(b.Slot.Member, digest)
	}
}

func (r *Replica) count(member identity.Member, digest protocols.Digest) {
	held, _ := r.pool.locate(digest)
	if held.Endorsers.Has(member) {
		r.peers[member].repeats++
		return
	}
	held.Endorsers = held.Endorsers.With(member)
	e := r.pool.entries[digest]
	if e == nil {
		r.state.SaveSettled(digest, held)
		return
	}
	e.Held = held
	e.Endorsed = e.Endorsed || member == r.self
	r.pool.touch(e)
	if gset.Stored(r.committee, e.Endorsers) {
		r.store(e)
	}
}

func (r *Replica) store(e *entry) {
	request := r.pool.load(e)
	if request == nil {
		return
	}
	r.state.AddRecords(e.Place, request)
	r.pool.settle(e)
	r.out.Settled = append(r.out.Settled, Settlement{Request: e.Digest, Records: len(request.IDs)})
}
