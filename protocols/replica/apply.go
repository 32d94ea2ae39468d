package replica

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/pool"
)

// advance echoes and delivers every batch that it can, and reports whether there was any.
func (r *Replica) advance() (advanced bool) {
	tasks := r.currentTasks()
	var last brb.Slot // The slot that was just delivered.
	for _, t := range tasks {
		isNext := t.Depth == 0 || t.Slot == last.At(last.Number+1)
		if t.Decided && isNext && r.Hold().Lets(t.Slot) && r.complete(t) {
			r.deliver(t.Batch)
			last = t.Slot
			advanced = true
		}
	}
	for _, t := range tasks {
		switch {
		case t.Decided || !r.complete(t):
		case t.Recall:
			r.recall(t.Batch)
			advanced = true
		case r.mayEcho(t.Batch):
			r.broadcast.Echo(t.Batch)
			advanced = true
		}
	}
	return advanced
}

// recall binds this server to what it has endorsed in a batch that it had forgotten.
func (r *Replica) recall(b *brb.Batch) {
	for _, digest := range b.Requests() {
		r.appends.Bind(r.pool.Locate(digest))
	}
	r.broadcast.Recalled(b)
	r.recovery.Recalled(b)
}

// mayEcho decides on a batch all of whose requests are held, and so paid for. Only its repeats are left to charge.
func (r *Replica) mayEcho(b *brb.Batch) bool {
	if r.holdsBack() || !r.recovery.MayEcho(b.Vote()) {
		return false
	}
	return r.pool.Debt(b.Slot.Member)+brb.MaxBatchSize <= r.budgets.Member || !r.hasRepeat(b)
}

// hasRepeat reports whether a batch names a request twice, or one that its member has endorsed before.
func (r *Replica) hasRepeat(b *brb.Batch) bool {
	named := map[protocols.Digest]bool{}
	for _, digest := range b.Requests() {
		if named[digest] || r.pool.Locate(digest).Endorsers().Has(b.Slot.Member) {
			return true
		}
		named[digest] = true
	}
	return false
}

func (r *Replica) deliver(b *brb.Batch) {
	r.broadcast.Deliver(b)
	r.recovery.Delivered(b.Slot)
	r.out.Delivered = append(r.out.Delivered, b)
	for _, digest := range b.Requests() {
		r.count(b.Slot, r.pool.Locate(digest))
	}
}

// count takes one delivered endorsement.
func (r *Replica) count(slot brb.Slot, e *pool.Entry) {
	before := e.Endorsers()
	if !slices.ContainsFunc(e.Endorsements, func(s brb.Slot) bool { return s.Origin == slot.Origin }) {
		r.pool.AddEndorsement(e, slot)
	}
	switch {
	case before.Has(slot.Member):
		r.pool.Charge(slot.Member, repeatCost)
	case e.Kind == protocols.KindAppend:
		r.appends.Count(e)
	case e.Kind != protocols.KindOrder && !gset.Stored(r.committee, before) && gset.Stored(r.committee, e.Endorsers()):
		r.store(e)
	}
}

func (r *Replica) store(e *pool.Entry) {
	request := r.pool.Request(e)
	if request == nil {
		return
	}
	if request.Kind == protocols.KindAccept {
		r.storeAcceptance(e.Place, request)
	} else {
		r.state.AddRecords(e.Place, request)
		e.StoredAt = r.state.Now()
		r.out.Added += len(request.IDs)
	}
	r.firm.Stored(e.Digest)
	r.pool.Settle(e)
	r.answer(e.Digest, nil)
}

// answer tells a request's callers that it is stored, or else why it is not.
func (r *Replica) answer(request protocols.Digest, refusal *protocols.Refusal) {
	r.out.Settled = append(r.out.Settled, Settlement{request, protocols.Outcome{Refusal: refusal}})
}
