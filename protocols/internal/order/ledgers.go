package order

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// Ledgers is what comes of applying requests in the order that was decided.
type Ledgers struct {
	State *state.State
	// Unapplied may name requests that are known to be new, which saves looking them up.
	Unapplied func(protocols.Digest) bool
	// Resume says whether a retry is matched with earlier attempts. It is not in SmartBFT's values,
	// which must give every server the ledgers that they gave under SmartBFT.
	Resume bool
}

// A batch is the requests of one call to [Ledgers.Apply]. Storage is slow to read what it has just
// been given, so a batch reads first, and keeps what it changes.
type batch struct {
	Ledgers
	heads    map[protocols.Object]ledger.Head
	attempts map[state.AttemptKey][]state.Attempt
	appended int
}

// Apply appends the records of each request that has not been applied before. It returns each
// request's outcome, and how many records were new.
func (l Ledgers) Apply(requests []*protocols.Request) (outcomes []protocols.Outcome, appended int) {
	b := batch{Ledgers: l, heads: map[protocols.Object]ledger.Head{}, attempts: map[state.AttemptKey][]state.Attempt{}}
	known := make(map[protocols.Digest]protocols.Outcome, len(requests))
	for _, r := range requests {
		if isAttempt(r) {
			key := state.AttemptKeyOf(r)
			b.attempts[key] = l.State.Attempts(key)
		}
		if l.Unapplied(r.Digest) {
			continue
		}
		if outcome, applied := l.State.Ordered(r); applied {
			known[r.Digest] = outcome
		}
	}
	outcomes = make([]protocols.Outcome, len(requests))
	for i, r := range requests {
		outcome, applied := known[r.Digest]
		if !applied {
			outcome = b.apply(r)
			known[r.Digest] = outcome
		}
		outcomes[i] = outcome
	}
	for object, head := range b.heads {
		l.State.SaveHead(object, head)
	}
	return outcomes, b.appended
}

// apply saves even a request that appends nothing, since its decision must be passed on whole.
func (b *batch) apply(r *protocols.Request) (outcome protocols.Outcome) {
	held := b.State.SaveRequest(r)
	if isAttempt(r) {
		outcome = b.attempt(r, held.Place)
	} else {
		outcome.First = b.append(r, held.Place)
	}
	held.First = outcome.First
	b.State.SaveSettled(r.Digest, &held)
	return outcome
}

func (b *batch) append(r *protocols.Request, place state.Place) (first uint64) {
	head, known := b.heads[r.Object()]
	if !known {
		head = b.State.Head(r.Object())
	}
	b.heads[r.Object()] = b.State.AppendEntries(head, place, r, 0, len(r.IDs))
	b.appended += len(r.IDs)
	return head.Length + 1
}
