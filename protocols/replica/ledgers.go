package replica

import (
	"fmt"
	"maps"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// The library caches the books of the single-writer ledgers in recent use. All that is in
// a book is also in storage.
type library struct {
	books map[protocols.Object]*book
	// changed lists the books that may have entries to store or runs to close.
	changed []*book
}

type book struct {
	*ledger.Book
	ledger  protocols.Object
	runs    map[protocols.Digest]*ledger.Run
	used    protocols.Tick
	changed bool
	// shelved is the cost of the open runs that have been taken off each member's budget.
	shelved [identity.MaxMembers]int
}

func (s *library) tidy(now protocols.Tick) {
	if now%bookLife == 0 {
		maps.DeleteFunc(s.books, func(_ protocols.Object, b *book) bool { return !b.changed && b.used < now-bookLife })
	}
}

func (s *library) touch(b *book) {
	if !b.changed {
		b.changed, s.changed = true, append(s.changed, b)
	}
}

func (r *Replica) book(l protocols.Object) *book {
	b := r.library.books[l]
	if b == nil {
		b = &book{ledger: l, runs: map[protocols.Digest]*ledger.Run{}}
		b.Book = ledger.NewBook(r.committee, r.state.Head(l), func(index uint64) protocols.Digest { return r.state.EntryHash(l, index) })
		for _, open := range r.state.Open(l) {
			if request := r.state.RequestAt(open.Place); request != nil {
				e := r.pool.locate(request.Digest)
				if b.add(request, e.Held); e.settled() {
					b.shelve(e.Endorsers(), request.Cost())
				}
			}
		}
		r.library.books[l] = b
	}
	b.used = r.now
	return b
}

func (b *book) shelve(sponsors identity.MemberSet, cost int) {
	for m := range sponsors.Members() {
		b.shelved[m] += cost
	}
}

func (b *book) add(request *protocols.Request, held state.Held) *ledger.Run {
	run := ledger.RunOf(request)
	run.Endorsers, b.runs[run.Request] = held.Endorsers(), run
	b.Add(run)
	return run
}

// refusalFor says why a run that does not fit gets no endorsement.
func refusalFor(run *ledger.Run, verdict ledger.Verdict) *protocols.Refusal {
	switch verdict {
	case ledger.Early:
		return protocols.Refuse(protocols.NotYet, fmt.Sprintf("it does not have entry %d yet", run.First()-1))
	case ledger.Dead:
		return protocols.Refuse(protocols.Conflict, fmt.Sprintf("the ledger already has another entry at or before index %d", run.Last()))
	case ledger.Contested:
		return protocols.Refuse(protocols.Conflict, fmt.Sprintf("this key has signed another entry at or before index %d", run.Last()))
	}
	return nil
}

// submitAppend acknowledges only those very entries, once they are stored.
func (r *Replica) submitAppend(request *protocols.Request) *protocols.Outcome {
	b := r.book(request.Object())
	run := b.runs[request.Digest]
	if run == nil {
		run = ledger.RunOf(request)
	}
	if verdict := b.Judge(run); verdict != ledger.Fits && (!r.reckless || verdict == ledger.Stored) {
		return &protocols.Outcome{Refusal: refusalFor(run, verdict)}
	}
	return r.takeOn(request)
}

// checkAppend refuses to endorse an append unless it fits.
func (r *Replica) checkAppend(e *entry) *protocols.Refusal {
	if e.Kind != protocols.KindAppend || r.reckless {
		return nil
	}
	b := r.book(e.Object)
	run := b.runs[e.Digest]
	switch {
	case run == nil:
		return protocols.Refuse(protocols.Conflict, "the append is no longer open")
	case r.broadcast.Recovering():
		return protocols.Refuse(protocols.NotYet, "it has just started, and is checking what it has endorsed before")
	}
	return refusalFor(run, b.Judge(run))
}

// openAppend puts a request that has just been saved into its book.
func (r *Replica) openAppend(e *entry, request *protocols.Request) {
	b := r.book(e.Object)
	run := b.add(request, e.Held)
	r.state.SaveOpen(b.ledger, state.Open{Place: e.Place, First: run.First(), Last: run.Last()})
	r.library.touch(b)
}

// countAppend passes a delivered endorsement to the request's book.
func (r *Replica) countAppend(e *entry) {
	b := r.book(e.Object)
	if run := b.runs[e.Digest]; run != nil {
		run.Endorsers = e.Endorsers()
		r.library.touch(b)
	}
}

// advanceLedgers stores the entries that have their endorsements, and reports whether
// any book had changed.
func (r *Replica) advanceLedgers() bool {
	changed := r.library.changed
	r.library.changed = nil
	for _, b := range changed {
		b.changed = false
		for segment, more := b.Next(); more; segment, more = b.Next() {
			r.storeSegment(segment)
		}
		b.Close(func(run *ledger.Run, verdict ledger.Verdict) {
			delete(b.runs, run.Request)
			e := r.pool.locate(run.Request)
			r.state.DeleteOpen(b.ledger, e.Place)
			r.out.Settled = append(r.out.Settled, Settlement{run.Request, protocols.Outcome{Refusal: refusalFor(run, verdict)}})
			if !e.settled() && r.excused(e) {
				r.pool.settle(e)
			}
		})
		if len(b.runs) == 0 {
			clear(b.shelved[:])
		}
	}
	return len(changed) > 0
}

func (r *Replica) storeSegment(s ledger.Segment) {
	e := r.pool.locate(s.Request)
	if request := r.pool.load(e); request != nil {
		count := int(s.To + 1 - s.From)
		head := r.state.AppendEntries(ledger.Head{Length: s.From - 1, Hash: s.Hash(s.From - 1)}, e.Place, request, int(s.From-s.First()), count)
		r.state.SaveHead(e.Object, head)
		r.out.Appended += count
	}
}

// excused reports whether the members that sponsor an append were entitled to: some
// correct server lets its owner write. Otherwise it stays on their account for good, or
// a liar could fill disks with conflicts between keys of its own.
func (r *Replica) excused(e *entry) bool {
	return e.Endorsed || gset.Stored(r.committee, e.Endorsers()) || r.allows(e)
}

// shelveIfStuck takes an append out of the pool, and so off every member's budget, once
// it is closed or its owner is proven to have signed two entries for one index. It stays
// in its book, in case one of the two is stored after all; until then the ledger takes
// nothing new, so the cost falls on the owner alone.
func (r *Replica) shelveIfStuck(e *entry) bool {
	if !r.excused(e) {
		return false
	}
	b := r.book(e.Object)
	if run := b.runs[e.Digest]; run != nil {
		// A correct member endorses one client's budget at most before it sees the conflict. What a
		// liar goes on endorsing stays on its account, or the book would grow without end.
		entitled := e.Endorsed || e.Sponsors == 0
		for m := range e.Sponsors.Members() {
			entitled = entitled || b.shelved[m] <= r.budgets.Client
		}
		if !entitled || b.Judge(run) != ledger.Contested {
			return false
		}
		b.shelve(e.Sponsors, int(e.Cost))
	}
	r.pool.settle(e)
	return true
}
