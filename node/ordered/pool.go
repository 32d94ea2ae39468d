package ordered

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/quota"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A ticket stands for a request in SmartBFT's own pool, which would otherwise copy it,
// and would refuse it for a while if it were once dropped.
type ticket [ticketSize]byte

const ticketSize = 8

// The pool holds requests until they are ordered, and the admissions that they need. It
// is in memory only: until a request is stored, its client keeps sending it.
type pool struct {
	*Service
	// Legs have a quota apart, or a party could crowd its own leg out once the others had landed.
	writes, legs *quota.Quota

	mu       sync.Mutex
	waiting  map[protocols.Digest]*waiter
	tickets  map[ticket]*waiter
	issued   uint64
	admitted []memberAdmissions
	expired  time.Time
}

type waiter struct {
	request  *protocols.Request
	arrived  time.Time
	replies  []func(*pb.Reply)
	admitted bool
	// ticket is zero, and admissions nil, until f+1 members have admitted the request.
	ticket     ticket
	admissions []*admission
}

// memberAdmissions is one member's recent admissions. The oldest make room for the newest.
type memberAdmissions struct {
	byRequest map[protocols.Digest]*admission
	queue     []*admission
	requests  int
}

func newPool(s *Service) *pool {
	p := &pool{
		Service: s, writes: quota.New(pendingPerKey, pendingInAll/2), legs: quota.New(pendingPerKey, pendingInAll/2),
		admitted: make([]memberAdmissions, s.Committee.N()),
		waiting:  map[protocols.Digest]*waiter{}, tickets: map[ticket]*waiter{},
	}
	for i := range p.admitted {
		p.admitted[i].byRequest = map[protocols.Digest]*admission{}
	}
	return p
}

func (p *pool) quotaFor(r *protocols.Request) *quota.Quota {
	if r.Leg != nil {
		return p.legs
	}
	return p.writes
}

func cost(r *protocols.Request) int { return len(r.Bytes) + requestOverhead + 40*len(r.IDs) }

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
	p.promote(w)
}

// hold returns a request's waiter, or else why it has none. Since decisions are settled
// under the same lock, a request cannot slip between being looked up and being held.
func (p *pool) hold(r *protocols.Request) (*waiter, protocols.Outcome) {
	if w := p.waiting[r.Digest]; w != nil {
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
	case !p.quotaFor(r).Take(r.Author, cost(r)):
		return nil, protocols.Outcome{Refusal: protocols.Refuse(protocols.Overloaded, "too many bytes are waiting to be ordered")}
	}
	p.waiting[r.Digest] = &waiter{request: r, arrived: time.Now()}
	return p.waiting[r.Digest], protocols.Outcome{}
}

// addForwarded takes a request that is known to have its admissions.
func (p *pool) addForwarded(r *protocols.Request, admissions []*admission) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w, _ := p.hold(r); w != nil && w.admissions == nil {
		p.issue(w, admissions)
	}
}

func (p *pool) addAdmission(a *admission) {
	p.mu.Lock()
	defer p.mu.Unlock()
	held := &p.admitted[a.member]
	entry := *a
	entry.arrived = time.Now()
	held.queue, held.requests = append(held.queue, &entry), held.requests+len(a.requests)
	for _, digest := range a.requests {
		held.byRequest[digest] = &entry
		if w := p.waiting[digest]; w != nil {
			p.promote(w)
		}
	}
	for held.requests > maxHeldAdmitted {
		held.dropOldest()
	}
}

func (m *memberAdmissions) dropOldest() {
	oldest := m.queue[0]
	m.queue[0], m.queue, m.requests = nil, m.queue[1:], m.requests-len(oldest.requests)
	for _, digest := range oldest.requests {
		if m.byRequest[digest] == oldest {
			delete(m.byRequest, digest)
		}
	}
}

func (p *pool) admissionBy(member identity.Member, request protocols.Digest) *admission {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.admitted[member].byRequest[request]
}

// promote hands a request to SmartBFT once it has its admissions.
func (p *pool) promote(w *waiter) {
	if w.admissions != nil {
		return
	}
	var admissions []*admission
	for i := range p.admitted {
		if a := p.admitted[i].byRequest[w.request.Digest]; a != nil {
			if admissions = append(admissions, a); len(admissions) == p.Committee.OneCorrect() {
				p.issue(w, admissions)
				return
			}
		}
	}
}

func (p *pool) issue(w *waiter, admissions []*admission) {
	p.issued++
	binary.BigEndian.PutUint64(w.ticket[:], p.issued)
	w.admissions, p.tickets[w.ticket] = admissions, w
	p.engine.Load().submit(w.ticket)
}

// attach gives a new engine all the tickets.
func (p *pool) attach(e *engine) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.engine.Store(e)
	for _, t := range slices.SortedFunc(maps.Keys(p.tickets), func(a, b ticket) int { return bytes.Compare(a[:], b[:]) }) {
		e.submit(t)
	}
}

// lookup returns the waiters of those tickets that are still good.
func (p *pool) lookup(tickets ...[]byte) []*waiter {
	p.mu.Lock()
	defer p.mu.Unlock()
	var waiters []*waiter
	for _, t := range tickets {
		if w := p.tickets[ticket(t)]; w != nil {
			waiters = append(waiters, w)
		}
	}
	return waiters
}

// settle answers the calls that wait for requests that are now synced.
func (p *pool) settle(requests []*protocols.Request, firsts []uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, r := range requests {
		if w := p.waiting[r.Digest]; w != nil {
			p.finish(w, protocols.Outcome{First: firsts[i]})
		}
	}
}

func (p *pool) finish(w *waiter, outcome protocols.Outcome) {
	delete(p.waiting, w.request.Digest)
	p.quotaFor(w.request).Return(w.request.Author, cost(w.request))
	if w.admissions != nil {
		delete(p.tickets, w.ticket)
		p.engine.Load().withdraw(w.ticket)
	}
	for _, reply := range w.replies {
		reply(outcome.Reply())
	}
}

// expire drops what has waited too long, and admits again what still lacks admissions,
// as the first ones may have been lost on the way.
func (p *pool) expire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	if now.Sub(p.expired) < time.Second/2 {
		return
	}
	p.expired = now
	for _, w := range p.waiting {
		if age := now.Sub(w.arrived); age > requestLife {
			p.finish(w, protocols.Outcome{Refusal: protocols.Refuse(protocols.NotYet, "it has not been able to get the request ordered")})
		} else if w.admitted && w.admissions == nil && age > time.Second/2 {
			p.admissions.admit(w.request.Digest)
		}
	}
	for i := range p.admitted {
		for held := &p.admitted[i]; len(held.queue) > 0 && now.Sub(held.queue[0].arrived) > requestLife; {
			held.dropOldest()
		}
	}
}
