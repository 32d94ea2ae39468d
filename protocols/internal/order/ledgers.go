package order

import (
	"slices"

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
	b := batch{Ledgers: l, heads: map[protocols.Object]ledger.Head{}}
	b.attempts = make(map[state.AttemptKey][]state.Attempt, len(requests))
	keys := make([]state.AttemptKey, len(requests))
	known := make(map[protocols.Digest]protocols.Outcome, len(requests))
	for i, r := range requests {
		keys[i] = state.AttemptKeyOf(r)
		b.attempts[keys[i]] = l.State.Attempts(keys[i])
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
			outcome = b.apply(r, keys[i])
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
func (b *batch) apply(r *protocols.Request, key state.AttemptKey) protocols.Outcome {
	held := b.State.SaveRequest(r)
	outcome, repeats := b.match(r, b.attempts[key])
	if !repeats {
		head, known := b.heads[held.Object]
		if !known {
			head = b.State.Head(held.Object)
		}
		outcome.First = head.Length + 1
		b.heads[held.Object] = b.State.AppendEntries(head, held.Place, r, 0, len(r.IDs))
		b.appended += len(r.IDs)
		b.attempts[key] = noteAttempt(b.State, key, b.attempts[key], r, outcome.First)
	}
	if outcome.Partial > 0 {
		b.State.SavePartial(r.Digest, outcome.Partial)
	}
	held.First = outcome.First
	b.State.SaveSettled(r.Digest, &held)
	return outcome
}

// noteAttempt adds an appended request to those that share its key. A leg is no attempt: all have
// the same nonce, and two deals may well bring the same record.
func noteAttempt(s *state.State, key state.AttemptKey, earlier []state.Attempt, r *protocols.Request, first uint64) []state.Attempt {
	attempt := state.Attempt{First: first, Records: len(r.IDs), Resumable: r.Resumable}
	if r.Leg != nil || len(earlier) >= maxAttempts || slices.Contains(earlier, attempt) {
		return earlier
	}
	attempts := append(slices.Clip(earlier), attempt)
	s.SaveAttempts(key, attempts)
	return attempts
}

// match finds the earlier attempt that a request repeats the most of. One repeats another if either's
// records begin the other's, as when a pipe was cut. With other records, it is a new append.
//
// A request that is not resumable comes from a client that could not send the rest, so it only ever
// repeats a resumable one, and whole.
func (b *batch) match(r *protocols.Request, attempts []state.Attempt) (outcome protocols.Outcome, repeats bool) {
	if !b.Resume || r.Leg != nil {
		return outcome, false
	}
	most := 0
	for _, a := range attempts {
		shared := min(a.Records, len(r.IDs))
		eligible := r.Resumable || a.Resumable && shared == len(r.IDs)
		if !eligible || shared <= most {
			continue
		}
		entries := b.State.Entries(r.Object(), a.First, a.First+uint64(shared)-1)
		if slices.EqualFunc(entries, r.IDs[:shared], func(e state.Entry, id protocols.RecordID) bool { return e.ID == id }) {
			most = shared
			outcome.First = a.First
		}
	}
	if most < len(r.IDs) {
		outcome.Partial = uint32(most)
	}
	return outcome, most > 0
}
