package order

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// isAttempt reports whether a request may be one of several attempts at an append. A leg is not: all
// have the same nonce, and two deals may well bring the same record.
func isAttempt(r *protocols.Request) bool { return r.Leg == nil && r.Retry != protocols.RetryNone }

// attempt appends a request, unless it repeats an earlier one. That is settled here, in the order that
// was decided, because an attempt that timed out may still land after its retry has looked for it.
func (b *batch) attempt(r *protocols.Request, place state.Place) protocols.Outcome {
	key := state.AttemptKeyOf(r)
	first, shared := b.match(r, b.attempts[key])
	switch {
	case shared == 0:
		first = b.append(r, place)
		b.attempts[key] = noteAttempt(b.State, b.attempts[key], r, first)
	case shared < len(r.IDs):
		b.State.SavePartial(r.Digest, uint32(shared))
		return protocols.Outcome{First: first, Partial: uint32(shared)}
	}
	return protocols.Outcome{First: first}
}

// noteAttempt adds an appended request to the earlier ones that share its key.
func noteAttempt(s *state.State, earlier []state.Attempt, r *protocols.Request, first uint64) []state.Attempt {
	attempt := state.Attempt{First: first, Records: len(r.IDs), Resumable: r.Retry == protocols.RetryResumable}
	if len(earlier) >= maxAttempts || slices.Contains(earlier, attempt) {
		return earlier
	}
	attempts := append(slices.Clip(earlier), attempt)
	s.SaveAttempts(state.AttemptKeyOf(r), attempts)
	return attempts
}

// match finds the earlier attempt that a request repeats the most of. One repeats another if either's
// records begin the other's, as when a pipe was cut. With other records, it is a new append.
//
// A request that is not resumable comes from a client that could not send the rest, so it only ever
// repeats a resumable one, and whole.
func (b *batch) match(r *protocols.Request, attempts []state.Attempt) (first uint64, most int) {
	if !b.Resume {
		return 0, 0
	}
	isRecord := func(e state.Entry, id protocols.RecordID) bool { return e.ID == id }
	for _, a := range attempts {
		shared := min(a.Records, len(r.IDs))
		eligible := r.Retry == protocols.RetryResumable || a.Resumable && shared == len(r.IDs)
		if !eligible || shared <= most {
			continue
		}
		entries := b.State.Entries(r.Object(), a.First, a.First+uint64(shared)-1)
		if slices.EqualFunc(entries, r.IDs[:shared], isRecord) {
			first = a.First
			most = shared
		}
	}
	return first, most
}
