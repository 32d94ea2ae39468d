package replica

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/pool"
)

// The refusals that pass with time.
var (
	errExhausted = protocols.Refuse(protocols.NotYet,
		"its key has used up its incarnations, and can endorse nothing more")
	errRecovering = protocols.Refuse(protocols.NotYet, "it has lost its disk, and is recovering")
	errStarting   = protocols.Refuse(protocols.NotYet,
		"it has just started, and is checking what it has endorsed before")
	errUnsettled = protocols.Refuse(protocols.NotYet, "too few servers have endorsed the request so far")
	errKeyFull   = protocols.Refuse(protocols.Overloaded, "too many bytes are pending for this key")
	errQueueFull = protocols.Refuse(protocols.Overloaded, "too many bytes are pending on this server")
	errAsking    = protocols.Refuse(protocols.Overloaded, "it is asking whether the other servers allow the request")
)

// Submit takes a client's request. If it returns no outcome, this server has endorsed
// the request, and an outcome will show in [Output.Settled]. The result, like all
// output, must wait for the next sync.
func (r *Replica) Submit(verified protocols.VerifiedRequest) *protocols.Outcome {
	request := verified.Request()
	switch {
	case r.isPaused():
		return refuse(Changing())
	case request.Leg != nil:
		return refuse(protocols.Refuse(protocols.Invalid, "a leg comes only with its carriers' votes"))
	case request.Kind == protocols.KindAccept:
		return r.submitAcceptance(request)
	case request.Kind == protocols.KindOrder:
		return refuse(protocols.Refuse(protocols.Invalid, "ordered ledgers are off on this server"))
	case !r.access.Allows(request.Author, protocols.Write, request.Name):
		return refuse(protocols.Deny(protocols.Write, request.Name))
	case request.Kind == protocols.KindAppend:
		stored, refusal := r.appends.Judge(request)
		if stored || refusal != nil && !r.reckless {
			return &protocols.Outcome{Refusal: refusal}
		}
	case r.pool.Pending(request.Digest) == nil && !r.gathering.lacks(request.Digest) && r.storesAll(request):
		return &protocols.Outcome{}
	}
	return r.accept(request)
}

// refuse returns the outcome for a refusal, or nil for none.
func refuse(refusal *protocols.Refusal) *protocols.Outcome {
	if refusal == nil {
		return nil
	}
	return &protocols.Outcome{Refusal: refusal}
}

func (r *Replica) storesAll(request *protocols.Request) bool {
	return !slices.ContainsFunc(request.IDs, func(id protocols.RecordID) bool { return !r.state.Has(request.Name, id) })
}

// accept saves and endorses a request that this server's rules allow, that is not stored, and that fits its ledger.
func (r *Replica) accept(request *protocols.Request) *protocols.Outcome {
	e := r.held(request)
	if e != nil && e.IsPending() && e.Endorsed {
		return nil
	}
	isLeg := request.Leg != nil
	if refusal := r.whyNotEndorse(request.Kind, request.Cost(), isLeg); refusal != nil {
		return refuse(refusal)
	}
	switch {
	case e == nil && !isLeg && !r.pool.KeyHasRoom(request.Author, request.Cost()):
		return refuse(errKeyFull)
	case e == nil:
		e = r.hold(request)
	case !e.IsPending():
		r.unpark(e, request)
	}
	r.pool.Allow(e)
	return refuse(r.endorse(e))
}

// held returns the entry of a request that is not stored, if it is held. Asking storage is most of what a new add
// costs, so it is asked only if it may know.
func (r *Replica) held(request *protocols.Request) *pool.Entry {
	if r.gathering.lacks(request.Digest) || request.Kind == protocols.KindAdd && !r.pool.HasParked() {
		return r.pool.Pending(request.Digest)
	}
	return r.pool.Find(request.Digest)
}

// whyNotEndorse returns why this server can endorse no such request just now, or nil. Some room is for legs alone, or a
// party could crowd its own leg out once the others had landed.
func (r *Replica) whyNotEndorse(kind protocols.Kind, cost int, isLeg bool) *protocols.Refusal {
	room := r.budgets.Own
	if isLeg {
		room += r.budgets.Client / 2
	}
	switch {
	case r.broadcast.Exhausted():
		return errExhausted
	case r.isPaused():
		return Changing()
	case r.holdsBack():
		return errRecovering
	case kind == protocols.KindAppend && !r.reckless && r.broadcast.Recovering():
		return errStarting
	case r.pool.Unsent()+cost > room:
		return errQueueFull
	}
	return nil
}

// hold saves a request that this server lacks.
func (r *Replica) hold(request *protocols.Request) *pool.Entry {
	e := r.pool.Add(request)
	delete(r.gathering.lacking, e.Digest)
	r.watch(e)
	if e.Kind == protocols.KindAppend {
		r.appends.Open(e, request)
	}
	return e
}

func (r *Replica) unpark(e *pool.Entry, request *protocols.Request) {
	if e.Kind == protocols.KindAppend {
		r.appends.Unpark(e, request)
	} else {
		r.pool.Unpark(e, request)
		r.watch(e)
	}
}

// endorse queues this server's endorsement, unless the others might come to delay its batches for that.
//
// They charge nothing for a request that a delivered batch names, as they must hold it anyway; nor for one that f+1
// members allow, which 2f+1 saying so ensures. For any other, this server must have room.
func (r *Replica) endorse(e *pool.Entry) *protocols.Refusal {
	if e.Endorsed {
		return nil
	}
	isFree := len(e.Endorsements) > 0 || e.Allowers.With(r.self).Len() >= r.committee.MostlyCorrect()
	if !isFree && !r.reckless && !r.pool.MaySponsor(e) {
		r.questions = append(r.questions, e.Digest)
		return errAsking
	}
	if e.Kind == protocols.KindAppend && !r.reckless {
		if refusal := r.appends.Contradiction(e); refusal != nil {
			return refusal
		}
	}
	if !isFree {
		r.pool.Sponsor(e, r.self)
	}
	r.pool.Endorse(e)
	e.EndorsedAt = r.now
	r.queue = append(r.queue, e)
	return nil
}

// Defer lets the endorsement of a request that has just been accepted firmly wait for the next tick, and share
// a batch with others.
func (r *Replica) Defer(request *protocols.Request) {
	if len(r.queue) == r.unhurried+1 && r.queue[r.unhurried].Digest == request.Digest && r.firm.Has(request.Digest) {
		r.unhurried++
	}
}

// Hurry ends that wait.
func (r *Replica) Hurry() { r.unhurried = 0 }

// seal broadcasts the queued endorsements, if somebody is waiting for one and there is room for a batch.
func (r *Replica) seal() bool {
	if len(r.queue) == r.unhurried || !r.broadcast.CanBroadcast() || r.holdsBack() {
		return false
	}
	r.Hurry()
	var fresh, seconded []protocols.Digest
	for len(r.queue) > 0 && len(fresh)+len(seconded) < brb.MaxEndorsements {
		switch e := r.queue[0]; {
		case !r.pool.IsUnsent(e):
		case e.Sponsors.Has(r.self):
			fresh = append(fresh, e.Digest)
		default:
			seconded = append(seconded, e.Digest)
		}
		r.queue[0] = nil
		r.queue = r.queue[1:]
	}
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
	r.reserve.entries = nil
	r.Hurry()
	r.queue = slices.DeleteFunc(r.pool.OldestFirst(), func(e *pool.Entry) bool {
		return !e.Endorsed || inFlight[e.Digest]
	})
}
