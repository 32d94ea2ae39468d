package ordered

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/quota"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// The pool holds requests until they are ordered, and the admissions that they need. It
// is in memory only: until a request is stored, its client keeps sending it.
type pool struct {
	*Service
	// Legs have a quota apart, or a party could crowd its own leg out once the others had landed.
	writes, legs *quota.Quota
	// backlog counts the requests that are held.
	backlog atomic.Int64

	mu      sync.Mutex
	waiting map[protocols.Digest]*waiter
	// ready has the requests that have their admissions, oldest first.
	ready    []*waiter
	tickets  map[ticket]*waiter
	issued   uint64
	admitted []memberAdmissions
	expired  time.Time
}

// A waiter is a request that is not ordered yet.
type waiter struct {
	// The request is nil while only admissions have named it.
	admittedRequest
	arrived  time.Time
	replies  []func(*pb.Reply)
	admitted bool
	// readyAt is zero until the request has its admissions, and ticket until SmartBFT knows of it.
	readyAt  time.Time
	ticket   ticket
	finished bool
}

// An admittedRequest has at most one admission from each member, and f+1 in all once it is ready.
type admittedRequest struct {
	request    *protocols.Request
	admissions []*admission
}

// memberAdmissions is one member's recent admissions. The oldest make room for the newest.
type memberAdmissions struct {
	bySignature map[identity.Signature]*admission
	queue       []*admission
	requests    int
}

func newPool(s *Service) *pool {
	p := &pool{
		Service: s, writes: quota.New(pendingPerKey, pendingInAll/2), legs: quota.New(pendingPerKey, pendingInAll/2),
		admitted: make([]memberAdmissions, s.Committee.N()),
		waiting:  map[protocols.Digest]*waiter{}, tickets: map[ticket]*waiter{},
	}
	for i := range p.admitted {
		p.admitted[i].bySignature = map[identity.Signature]*admission{}
	}
	return p
}

func (p *pool) quotaFor(r *protocols.Request) *quota.Quota {
	if r.Leg != nil {
		return p.legs
	}
	return p.writes
}

// Submit takes a request that this server's rules allow. It passes reply "accepted", and
// later the outcome; or else the outcome at once. A request is appended once, however
// often it is submitted. Reply must not wait.
func (s *Service) Submit(request *protocols.Request, reply func(*pb.Reply)) {
	p := s.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	w, outcome := p.hold(request)
	if w != nil && len(w.replies) >= maxWaiters {
		w, outcome.Refusal = nil, protocols.Refuse(protocols.Overloaded, "too many calls are waiting for this request")
	}
	if w == nil {
		reply(outcome.Reply())
		return
	}
	if w.replies = append(w.replies, reply); !w.admitted {
		w.admitted = true
		p.admissions.admit(request.Digest)
	}
	reply(protocols.Accepted())
	p.promote(w, w.arrived)
	p.prompt()
}

// hold returns a request's waiter, or else why it has none. Since decisions are settled
// under the same lock, a request cannot slip between being looked up and being held.
func (p *pool) hold(r *protocols.Request) (*waiter, protocols.Outcome) {
	w := p.waiting[r.Digest]
	if w != nil && w.request != nil {
		return w, protocols.Outcome{}
	}
	view := p.Store.View()
	defer view.Close()
	first, err := replica.Applied(view, r.Digest)
	switch {
	case err != nil:
		p.Fail(err)
		return nil, protocols.Outcome{Refusal: protocols.Refuse(protocols.Overloaded, "its storage has failed")}
	case first > 0:
		return nil, protocols.Outcome{First: first}
	case !p.quotaFor(r).Take(r.Author, r.Cost()):
		return nil, protocols.Outcome{Refusal: protocols.Refuse(protocols.Overloaded, "too many bytes are waiting to be ordered")}
	case w == nil:
		w = new(waiter)
		p.waiting[r.Digest] = w
	}
	w.request, w.arrived = r, time.Now()
	p.backlog.Add(1)
	return w, protocols.Outcome{}
}

// addForwarded takes a request that is known to have its admissions.
func (p *pool) addForwarded(r *protocols.Request, admissions []*admission) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w, _ := p.hold(r); w != nil && w.readyAt.IsZero() {
		w.admissions = admissions
		p.promote(w, time.Now())
		p.prompt()
	}
}

func (p *pool) addAdmission(verified *admission) {
	p.mu.Lock()
	defer p.mu.Unlock()
	a, held := new(*verified), &p.admitted[verified.member]
	a.arrived = time.Now()
	held.queue, held.requests, held.bySignature[a.signature()] = append(held.queue, a), held.requests+len(a.requests), a
	for _, digest := range a.requests {
		w := p.waiting[digest]
		if w == nil {
			w = new(waiter)
			p.waiting[digest] = w
		}
		if w.readyAt.IsZero() {
			w.admissions = append(slices.DeleteFunc(w.admissions, func(b *admission) bool { return b.member == a.member }), a)
			p.promote(w, a.arrived)
		}
	}
	for held.requests > maxHeldAdmitted {
		p.dropOldest(held)
	}
	p.prompt()
}

func (p *pool) dropOldest(held *memberAdmissions) {
	oldest := held.queue[0]
	held.queue[0], held.queue, held.requests = nil, held.queue[1:], held.requests-len(oldest.requests)
	delete(held.bySignature, oldest.signature())
	for _, digest := range oldest.requests {
		if w := p.waiting[digest]; w != nil && w.readyAt.IsZero() {
			if w.admissions = slices.DeleteFunc(w.admissions, func(a *admission) bool { return a == oldest }); w.request == nil && len(w.admissions) == 0 {
				delete(p.waiting, digest)
			}
		}
	}
}

func (p *pool) admissionBy(member identity.Member, signature identity.Signature) *admission {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.admitted[member].bySignature[signature]
}

// promote makes a request ready to be proposed, once it has its admissions.
func (p *pool) promote(w *waiter, now time.Time) {
	if enough := p.Committee.OneCorrect(); w.request != nil && w.readyAt.IsZero() && len(w.admissions) >= enough {
		w.admissions, w.readyAt, p.ready = w.admissions[:enough], now, append(p.ready, w)
	}
}

// proposable returns the oldest requests that are ready, as many as a proposal may have.
func (p *pool) proposable() []admittedRequest {
	p.mu.Lock()
	defer p.mu.Unlock()
	oldest := make([]admittedRequest, min(len(p.ready), maxProposalRequests))
	for i := range oldest {
		oldest[i] = p.ready[i].admittedRequest
	}
	return oldest
}

// held returns those of some requests that the pool holds. None of them has been applied: one
// that is applied leaves the pool before the next decision is.
func (p *pool) held(requests []*protocols.Request) map[protocols.Digest]struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	held := make(map[protocols.Digest]struct{}, len(requests))
	for _, r := range requests {
		if w := p.waiting[r.Digest]; w != nil && w.request != nil {
			held[r.Digest] = struct{}{}
		}
	}
	return held
}

// settle answers the calls that wait for requests that are now synced.
func (p *pool) settle(requests []*protocols.Request, firsts []uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, r := range requests {
		if w := p.waiting[r.Digest]; w != nil && w.request != nil {
			p.finish(w, protocols.Outcome{First: firsts[i]})
		}
		delete(p.waiting, r.Digest)
	}
	p.sweep()
}

// finish must be followed by a sweep, before the lock is released.
func (p *pool) finish(w *waiter, outcome protocols.Outcome) {
	w.finished = true
	p.backlog.Add(-1)
	p.quotaFor(w.request).Return(w.request.Author, w.request.Cost())
	p.withdraw(w)
	for _, reply := range w.replies {
		reply(outcome.Reply())
	}
}

func (p *pool) sweep() {
	p.ready = slices.DeleteFunc(p.ready, func(w *waiter) bool { return w.finished })
	p.prompt()
}

// expire drops what has waited too long, and admits again what still lacks admissions,
// as the first ones may have been lost on the way.
func (p *pool) expire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	if p.ticketOverdue(now); now.Sub(p.expired) < time.Second/2 {
		return
	}
	p.expired = now
	for digest, w := range p.waiting {
		if age := now.Sub(w.arrived); w.request != nil && age > requestLife {
			p.finish(w, protocols.Outcome{Refusal: protocols.Refuse(protocols.NotYet, "it has not been able to get the request ordered")})
			delete(p.waiting, digest)
		} else if w.admitted && w.readyAt.IsZero() && age > time.Second/2 {
			p.admissions.admit(digest)
		}
	}
	p.sweep()
	for i := range p.admitted {
		for held := &p.admitted[i]; len(held.queue) > 0 && now.Sub(held.queue[0].arrived) > requestLife; {
			p.dropOldest(held)
		}
	}
}
