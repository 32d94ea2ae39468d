package replica

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

// endorsing is this server's side of the endorsements.
type endorsing struct {
	// queue holds what is endorsed but neither in a batch nor in reserve.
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

// Submit takes a client's request. If it returns no outcome, this server has endorsed
// the request, and the outcome will show in [Output.Settled]. The result, like all
// output, must wait for the next sync.
func (r *Replica) Submit(verified protocols.VerifiedRequest) *protocols.Outcome {
	request := verified.Request()
	switch {
	case request.Leg != nil:
		return refuse(protocols.Refuse(protocols.Invalid, "a leg comes only with its carriers' votes"))
	case request.Kind == protocols.KindAccept:
		return r.submitAcceptance(request)
	case request.Kind == protocols.KindOrder:
		return refuse(protocols.Refuse(protocols.Invalid, "ordered ledgers are off on this server"))
	case !r.access.Allows(request.Author, protocols.Write, request.Name):
		return refuse(protocols.Deny(protocols.Write, request.Name))
	case request.Kind == protocols.KindAppend:
		return r.submitAppend(request)
	case r.pool.entries[request.Digest] == nil && r.gathering.lacking[request.Digest] == 0 && r.holdsAll(request):
		return &protocols.Outcome{}
	}
	return r.takeOn(request)
}

// refuse returns the outcome for a refusal, or nil for none.
func refuse(refusal *protocols.Refusal) *protocols.Outcome {
	if refusal == nil {
		return nil
	}
	return &protocols.Outcome{Refusal: refusal}
}

// takeOn saves and endorses a request that is not stored.
func (r *Replica) takeOn(request *protocols.Request) *protocols.Outcome {
	e := r.pool.entries[request.Digest]
	if e == nil {
		if refusal := r.checkBudget(request.Author, request.Cost(), request.Leg != nil); refusal != nil {
			return refuse(refusal)
		}
		if shelved := r.shelved(request); shelved != nil {
			e = r.pool.revive(shelved, request)
			r.watch(e)
		} else {
			e = r.hold(request)
		}
	}
	return refuse(r.endorse(e))
}

// shelved returns the entry of a request that is neither pending nor stored, if it is held. Asking
// storage is most of what a new add costs, so it is asked only if it may know.
func (r *Replica) shelved(request *protocols.Request) *entry {
	if r.gathering.lacking[request.Digest] > 0 || request.Kind == protocols.KindAdd && !r.pool.hasWriteOff {
		return nil
	}
	return r.pool.find(request.Digest)
}

func (r *Replica) holdsAll(request *protocols.Request) bool {
	for _, id := range request.IDs {
		if !r.state.Has(request.Name, id) {
			return false
		}
	}
	return true
}

// checkBudget keeps some room for legs alone, or a party could crowd its own leg out once the
// others had landed.
func (r *Replica) checkBudget(author identity.PublicKey, cost int, isLeg bool) *protocols.Refusal {
	switch {
	case isLeg && r.pool.debts[r.self]+cost <= r.budgets.Own+r.budgets.Client/2:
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
	if r.watch(e); e.Kind == protocols.KindAppend {
		r.openAppend(e, request)
	}
	return e
}

// endorse queues this server's endorsement. One that seconds a delivered
// endorsement costs nothing, so even a server whose budget is spent still helps
// requests to their threshold.
func (r *Replica) endorse(e *entry) *protocols.Refusal {
	if e.Endorsed {
		return nil
	}
	if refusal := r.checkAppend(e); refusal != nil {
		return refusal
	}
	if len(e.Endorsements) == 0 && !e.Sponsors.Has(r.self) {
		if refusal := r.checkBudget(e.Author, int(e.Cost), e.isLeg); refusal != nil {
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
		case e.settled() || e.Endorsers().Has(r.self):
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
	r.endorsing.queue, r.reserve.entries = nil, nil
	for _, e := range r.pool.oldestFirst() {
		if e.Endorsed && !inFlight[e.Digest] {
			r.endorsing.queue = append(r.endorsing.queue, e)
		}
	}
}
