package appends

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/pool"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// A server never endorses two entries that follow the same one. Its book sees to that for pending appends. For
// each entry of a parked append that it may have endorsed, it keeps a bond on disk: which entry follows which.
// So a check takes one look-up for each new entry, however much is parked.

// Bind keeps the bonds of a held append that this server may have endorsed, though it does not remember so.
func (t *Tracker) Bind(e *pool.Entry) {
	if e.Kind != protocols.KindAppend || !e.IsPending() && !e.Parked {
		return
	}
	if request := t.Pool.Request(e); request != nil {
		t.bind(e.Object, ledger.RunOf(request))
	}
}

func (t *Tracker) bind(l protocols.Object, run *ledger.Run) {
	for index := run.First(); index <= run.Last(); index++ {
		previous := run.Hash(index - 1)
		next := run.Hash(index)
		if other, bound := t.State.Bond(l, previous); bound && other != next {
			next = protocols.Digest{} // Earlier lives have endorsed two. No entry has this hash.
		}
		t.State.SaveBond(l, previous, next)
	}
}

// Contradiction returns a refusal if a pending append is the rival of a parked one that this server has endorsed.
func (t *Tracker) Contradiction(e *pool.Entry) *protocols.Refusal {
	b := t.book(e.Object)
	if run := b.runs[e.Digest]; t.breaksBond(b, run) {
		return refusalFor(run, ledger.Contested)
	}
	return nil
}

func (t *Tracker) breaksBond(b *book, run *ledger.Run) bool {
	if !b.hasParked {
		return false
	}
	for index := max(run.First(), b.head.Length+1); index <= run.Last(); index++ {
		if next, bound := t.State.Bond(b.ledger, run.Hash(index-1)); bound && next != run.Hash(index) {
			return true
		}
	}
	return false
}
