package replica

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
)

// An add goes to 2f+1 servers, and needs the endorsements of f+1. So its client asks the others to
// keep theirs in reserve: saved, and broadcast only if the add is slow to be stored. That spares a
// third of the broadcasts.
type reserve struct {
	entries []*entry
	// Until waryUntil nothing is kept in reserve, since that has lately cost time.
	waryUntil protocols.Tick
}

// SubmitInReserve is like [Replica.Submit], for a client that expects other servers' endorsements
// to be enough. It promises just as much.
func (r *Replica) SubmitInReserve(verified protocols.VerifiedRequest) *protocols.Outcome {
	queued := len(r.endorsing.queue)
	outcome := r.Submit(verified)
	if queue := r.endorsing.queue; len(queue) > queued && queue[queued].Kind == protocols.KindAdd && r.now >= r.reserve.waryUntil {
		r.reserve.entries, r.endorsing.queue = append(r.reserve.entries, queue[queued]), queue[:queued]
	}
	return outcome
}

// callUpReserve queues all that is in reserve, once any of it has waited too long.
func (r *Replica) callUpReserve() {
	r.reserve.entries = slices.DeleteFunc(r.reserve.entries, (*entry).settled)
	for _, e := range r.reserve.entries {
		patience := reserveTime
		if (e.Sponsors | e.Endorsers()).Without(r.self).Len() >= r.committee.OneCorrect() {
			patience = linger // Enough batches name it, and are on their way.
		}
		if r.now-e.since >= patience {
			r.endorsing.queue = append(r.endorsing.queue, r.reserve.entries...)
			r.reserve = reserve{waryUntil: r.now + waryFactor*patience}
			return
		}
	}
}
