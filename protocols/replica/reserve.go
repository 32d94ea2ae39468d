package replica

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/pool"
)

// An add goes to 2f+1 servers, and needs the endorsements of f+1. So its client asks the others to
// keep theirs in reserve: saved, and broadcast only if the add is slow to be stored. That spares a
// third of the broadcasts.
type reserve struct {
	entries []*pool.Entry
	// Until suspendedUntil nothing is kept in reserve, since that has lately cost time.
	suspendedUntil protocols.Tick
}

// SubmitInReserve is like [Replica.Submit], for a client that expects other servers' endorsements
// to be enough. It promises just as much.
func (r *Replica) SubmitInReserve(verified protocols.VerifiedRequest) *protocols.Outcome {
	queued := len(r.queue)
	outcome := r.Submit(verified)
	if len(r.queue) > queued && r.queue[queued].Kind == protocols.KindAdd && r.now >= r.reserve.suspendedUntil {
		r.reserve.entries = append(r.reserve.entries, r.queue[queued])
		r.queue = r.queue[:queued]
	}
	return outcome
}

// releaseReserve queues all that is in reserve, once any of it has waited too long.
func (r *Replica) releaseReserve() {
	r.reserve.entries = slices.DeleteFunc(r.reserve.entries, func(e *pool.Entry) bool { return !e.IsPending() })
	for _, e := range r.reserve.entries {
		patience := reserveTime
		if (e.Namers | e.Endorsers()).Without(r.self).Len() >= r.committee.OneCorrect() {
			patience = linger // Enough batches name it, and are on their way.
		}
		if r.now-e.EndorsedAt >= patience {
			r.queue = append(r.queue, r.reserve.entries...)
			r.reserve = reserve{suspendedUntil: r.now + suspensionFactor*patience}
			return
		}
	}
}
