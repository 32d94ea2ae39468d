package replica

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/pool"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// lingering follows the pending requests, each of which is in one of its lists.
type lingering struct {
	// young requests have not been looked at since they arrived. They are apart, so that old ones never delay them.
	young, old []reminder
	// leaving requests are parked at the end of the turn.
	leaving []*pool.Entry
	// No request below revisitFrom was parked before it could be judged.
	revisitFrom state.Place
}

type reminder struct {
	entry *pool.Entry
	due   protocols.Tick
}

const noRevisits = ^state.Place(0)

func (r *Replica) watch(e *pool.Entry) {
	e.Since = r.now
	r.lingering.young = append(r.lingering.young, reminder{e, r.now + linger})
}

func pop(queue *[]reminder) *pool.Entry {
	e := (*queue)[0].entry
	(*queue)[0] = reminder{}
	*queue = (*queue)[1:]
	return e
}

// reconsiderLingering looks at the requests that stay below their threshold.
func (r *Replica) reconsiderLingering() {
	l := &r.lingering
	for _, queue := range []*[]reminder{&l.young, &l.old} {
		for checks := 0; checks < lingerChecks && len(*queue) > 0 && (*queue)[0].due <= r.now; {
			e := pop(queue)
			if !e.IsPending() {
				continue
			}
			checks++
			e.Shrink()
			hopeless := r.reconsider(e)
			if hopeless || r.now-e.Since >= r.budgets.Patience {
				e.Since = r.now
				r.answer(e.Digest, errUnsettled)
				l.leaving = append(l.leaving, e)
			} else {
				l.old = append(l.old, reminder{e, r.now + linger})
			}
		}
	}
}

// reconsider endorses a pending request if this server's rules allow, so that a client that dies halfway leaves nothing
// half done. It reports whether there is nothing to wait for. A server that is catching up holds back: what it sees
// lingering was most likely stored long ago.
func (r *Replica) reconsider(e *pool.Entry) (hopeless bool) {
	objection := r.objection(e)
	if objection != nil && (objection.Refusal == nil || !objection.Refusal.Temporary()) {
		r.answer(e.Digest, objection.Refusal)
		e.Judged = true
		return true
	}
	if e.Endorsed || r.broadcast.Behind() || r.whyNotEndorse(e.Kind, int(e.Cost), e.IsLeg) != nil {
		return false
	}
	e.Judged = true
	if !r.isOwedSecond(e) && !r.stillAllows(e) {
		return true
	}
	r.pool.Allow(e)
	e.Early = objection != nil
	if e.Early {
		return false
	}
	refusal := r.endorse(e)
	if refusal == nil || refusal.Temporary() { // If it must ask first, it comes here again.
		return false
	}
	r.answer(e.Digest, refusal)
	return true
}

// objection returns what a pending request's callers would be told if they sent it again, unless that is "accepted".
func (r *Replica) objection(e *pool.Entry) *protocols.Outcome {
	switch e.Kind {
	case protocols.KindAppend:
		return refuse(r.appends.Objection(e))
	case protocols.KindAccept:
		if request := r.pool.Request(e); request != nil && r.isAccepted(request) {
			return &protocols.Outcome{}
		}
	}
	return nil
}

// stillAllows is like [Replica.allows] for a pending request, and checks its signatures only once.
func (r *Replica) stillAllows(e *pool.Entry) bool {
	if e.Allowed {
		return e.IsLeg || e.Kind == protocols.KindAccept || r.access.Allows(e.Author, protocols.Write, e.Name)
	}
	request := r.state.Request(e.Held, e.Digest)
	return request != nil && r.allows(request)
}

// allows reports whether this server would take a request that a member has supplied, had its client sent it.
func (r *Replica) allows(request *protocols.Request) bool {
	switch {
	case request.Leg != nil || request.Kind == protocols.KindOrder:
		return false
	case request.Kind == protocols.KindAccept:
		// Its party needs no right, so nothing but its account limits the copies that it can sign.
		return !r.isAccepted(request) && r.pool.KeyHasRoom(request.Author, request.Cost()) && r.vet(request) == nil
	case !r.access.Allows(request.Author, protocols.Write, request.Name):
		return false
	}
	return request.Kind == protocols.KindAppend || request.Verify(r.committee.ID()) == nil // Decode checks the others.
}

// makeRoom parks the requests that are leaving, and then the oldest while too many are in memory.
func (r *Replica) makeRoom() {
	l := &r.lingering
	for _, e := range l.leaving {
		r.park(e)
	}
	l.leaving = nil
	for _, queue := range []*[]reminder{&l.old, &l.young} {
		for left := len(*queue); left > 0 && r.pool.Cost() > 2*r.budgets.Own; left-- {
			r.park(pop(queue))
		}
	}
}

// park moves a request to disk, unless this server has yet to get its own endorsement of it delivered.
func (r *Replica) park(e *pool.Entry) {
	if !e.IsPending() {
		return
	}
	l := &r.lingering
	if r.pool.IsUnsent(e) {
		l.old = append(l.old, reminder{e, r.now + linger})
		return
	}
	r.answer(e.Digest, errUnsettled)
	if !e.Endorsed && !e.Judged {
		r.state.SaveRevisit(e.Place)
		l.revisitFrom = min(l.revisitFrom, e.Place)
	}
	if e.Kind == protocols.KindAppend {
		r.appends.Park(e)
	}
	r.pool.Park(e)
}

// revisit brings back some requests that were parked before they could be judged.
func (r *Replica) revisit() {
	l := &r.lingering
	for range lingerChecks {
		if l.revisitFrom == noRevisits || r.pool.Cost() >= r.budgets.Own || r.broadcast.Behind() {
			return
		}
		place, found := r.state.TakeRevisit(l.revisitFrom)
		if !found {
			l.revisitFrom = noRevisits
			return
		}
		l.revisitFrom = place
		if e := r.pool.Locate(r.state.DigestAt(place)); e.Parked {
			if request := r.pool.Request(e); request != nil {
				r.unpark(e, request)
			}
		}
	}
}
