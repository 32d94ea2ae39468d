package replica

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

// endorsing is this server's side of the endorsements.
type endorsing struct {
	// queue holds what is endorsed but in no batch yet.
	queue []*entry
	// young entries have not been looked at since they arrived. Parked ones could
	// not be endorsed when they were. They are apart so that a liar's junk, which
	// stays parked for good, never delays a young request.
	young, parked []reminder
}

type reminder struct {
	entry *entry
	due   protocols.Tick
}

// Submit takes a client's request. If it is neither stored nor refused, this
// server has endorsed it, and it will show in [Output.Settled]. The result, like
// all output, must wait for the next sync.
func (r *Replica) Submit(verified protocols.VerifiedRequest) (stored bool, refusal *protocols.Refusal) {
	request := verified.Request()
	if !r.access.Allows(request.Author, protocols.Write, request.Name) {
		return false, protocols.Deny(protocols.Write, request.Name)
	}
	e := r.pool.entries[request.Digest]
	if e == nil {
		// This covers a request that is settled, so none is in the log twice.
		if r.holdsAll(request) {
			return true, nil
		}
		if refusal := r.checkBudget(request.Author, cost(request)); refusal != nil {
			return false, refusal
		}
		e = r.hold(request)
	}
	return false, r.endorse(e)
}

func (r *Replica) holdsAll(request *protocols.Request) bool {
	for _, id := range request.IDs {
		if !r.state.Has(request.Name, id) {
			return false
		}
	}
	return true
}

func (r *Replica) checkBudget(author identity.PublicKey, cost int) *protocols.Refusal {
	switch {
	case r.pool.clientDebts[author]+cost > r.budgets.Client:
		return protocols.Refuse(protocols.Overloaded, "too many bytes are pending for this key")
	case r.pool.debts[r.self]+cost > r.budgets.Own:
		return protocols.Refuse(protocols.Overloaded, "too many bytes are pending on this server")
	}
	return nil
}

// hold saves a request that this server lacks.
func (r *Replica) hold(request *protocols.Request) *entry {
	e := r.pool.add(request)
	delete(r.gathering.lacking, e.Digest)
	r.watch(e)
	return e
}

// endorse queues this server's endorsement. One that seconds a delivered
// endorsement costs nothing, so even a server whose budget is spent still helps
// requests to their threshold.
func (r *Replica) endorse(e *entry) *protocols.Refusal {
	if e.Endorsed {
		return nil
	}
	if e.Endorsers == 0 && !e.Sponsors.Has(r.self) {
		if refusal := r.checkBudget(e.Author, int(e.Cost)); refusal != nil {
			return refusal
		}
		r.pool.charge(e, r.self)
	}
	e.Endorsed = true
	r.pool.touch(e)
	r.endorsing.queue = append(r.endorsing.queue, e)
	return nil
}

// seal broadcasts the queued endorsements, if there is room for a batch.
func (r *Replica) seal() bool {
	if len(r.endorsing.queue) == 0 || !r.broadcast.CanBroadcast() {
		return false
	}
	var fresh, seconded []protocols.Digest
	queue := r.endorsing.queue
	for ; len(queue) > 0 && len(fresh)+len(seconded) < brb.MaxEndorsements; queue = queue[1:] {
		switch e := queue[0]; {
		case e.settled || e.Endorsers.Has(r.self):
		case e.Sponsors.Has(r.self):
			fresh = append(fresh, e.Digest)
		default:
			seconded = append(seconded, e.Digest)
		}
		queue[0] = nil
	}
	r.endorsing.queue = queue
	if len(fresh)+len(seconded) == 0 {
		return false
	}
	r.broadcast.Broadcast(fresh, seconded)
	return true
}

// requeue rebuilds the queue, after a restart or in a new incarnation.
func (r *Replica) requeue() {
	inFlight := map[protocols.Digest]bool{}
	for _, b := range r.broadcast.InFlight() {
		for _, digest := range b.Requests() {
			inFlight[digest] = true
		}
	}
	r.endorsing.queue = nil
	for _, e := range r.pool.oldestFirst() {
		if e.Endorsed && !inFlight[e.Digest] {
			r.endorsing.queue = append(r.endorsing.queue, e)
		}
	}
}

func (r *Replica) watch(e *entry) {
	r.endorsing.young = append(r.endorsing.young, reminder{e, r.now + linger})
}

// endorseLingering endorses valid requests that stay below their threshold, so
// that a client that dies halfway leaves nothing half done. A server that is
// catching up holds back: what it sees lingering was most likely stored long ago.
func (r *Replica) endorseLingering() {
	behind := r.broadcast.Behind()
	for _, queue := range []*[]reminder{&r.endorsing.young, &r.endorsing.parked} {
		for checks := 0; checks < lingerChecks && len(*queue) > 0 && (*queue)[0].due <= r.now; {
			e := (*queue)[0].entry
			(*queue)[0] = reminder{}
			*queue = (*queue)[1:]
			if e.request = nil; e.settled || e.Endorsed {
				continue
			}
			checks++
			if behind || !r.access.Allows(e.Author, protocols.Write, e.Name) || r.endorse(e) != nil {
				r.endorsing.parked = append(r.endorsing.parked, reminder{e, r.now + linger})
			}
		}
	}
}
