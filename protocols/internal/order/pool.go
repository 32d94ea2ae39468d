package order

import (
	"iter"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// The pool holds the requests that this server has admitted, until they are ordered, and the
// admissions that they need. It is in memory only: until a request is stored, its client keeps sending it.
type pool struct {
	committee *identity.Committee
	room      Room
	entries   map[protocols.Digest]*entry
	// unready and ready have the requests without and with their admissions, oldest first. Entries
	// that have moved on stay in them until the next sweep.
	unready, ready []*entry
	admissions     []memberAdmissions
	// keepers counts the ready requests that keep each admission.
	keepers map[*admission]int
	// used is the cost of all the requests, and usedBy splits that.
	used   int
	usedBy map[account]int
	// refused has the answers for callers that must send again, until the machine takes them.
	refused []Settlement
}

// An entry has no request while only admissions have named it.
type entry struct {
	Admitted
	arrived, readmitAt protocols.Tick
	isReady, gone      bool
}

// An account is whose room a request takes. Legs have their own, or a party could crowd its own leg
// out once the others had landed.
type account struct {
	author identity.PublicKey
	legs   bool
}

func accountOf(r *protocols.Request) account { return account{r.Author, r.Leg != nil} }

// memberAdmissions is one member's recent admissions. The oldest make room for the newest.
type memberAdmissions struct {
	queue []heldAdmission
	// requests counts those that the queue names, and kept those named by admissions that ready requests keep.
	requests, kept int
}

type heldAdmission struct {
	*admission
	arrived protocols.Tick
}

func newPool(committee *identity.Committee, room Room) *pool {
	return &pool{
		committee:  committee,
		room:       room,
		entries:    map[protocols.Digest]*entry{},
		admissions: make([]memberAdmissions, committee.N()),
		keepers:    map[*admission]int{},
		usedBy:     map[account]int{},
	}
}

// holds reports whether a request is here. If so it has not been applied.
func (p *pool) holds(request protocols.Digest) bool {
	e := p.entries[request]
	return e != nil && e.Request != nil
}

func (p *pool) entry(request protocols.Digest) *entry {
	e := p.entries[request]
	if e == nil {
		e = new(entry)
		p.entries[request] = e
	}
	return e
}

// add takes a request that is neither held nor applied, if there is room.
func (p *pool) add(r *protocols.Request, now protocols.Tick) bool {
	hasRoom := p.makeRoom(r, now)
	if !hasRoom {
		return false
	}
	p.used += r.Cost()
	p.usedBy[accountOf(r)] += r.Cost()
	e := p.entry(r.Digest)
	e.Request = r
	e.arrived = now
	e.readmitAt = now + minReadmit
	p.unready = append(p.unready, e)
	p.promote(e)
	return true
}

func (p *pool) promote(e *entry) {
	if e.Request == nil || e.isReady || !e.complete(p.committee) {
		return
	}
	e.isReady = true
	p.ready = append(p.ready, e)
	for _, a := range e.admissions {
		p.keepers[a]++
		if p.keepers[a] == 1 {
			p.admissions[a.member].kept += len(a.requests)
		}
	}
}

// release undoes what promote counted.
func (p *pool) release(e *entry) {
	for _, a := range e.admissions {
		p.keepers[a]--
		if p.keepers[a] == 0 {
			p.admissions[a.member].kept -= len(a.requests)
			delete(p.keepers, a)
		}
	}
}

// allReady yields the requests that can be proposed, oldest first.
func (p *pool) allReady() iter.Seq[Admitted] {
	return func(yield func(Admitted) bool) {
		for _, e := range p.ready {
			if !e.gone && !yield(e.Admitted) {
				return
			}
		}
	}
}

func (p *pool) addAdmission(a *admission, now protocols.Tick) {
	held := &p.admissions[a.member]
	if held.kept > maxHeldAdmitted { // A liar could pad one for each small request. The others' are enough.
		return
	}
	held.queue = append(held.queue, heldAdmission{a, now})
	held.requests += len(a.requests)
	for _, digest := range a.requests {
		e := p.entry(digest)
		e.add(p.committee, a)
		p.promote(e)
	}
	for held.requests > maxHeldAdmitted {
		p.dropOldestAdmission(held)
	}
}

func (p *pool) dropOldestAdmission(held *memberAdmissions) {
	oldest := held.queue[0].admission
	held.queue[0] = heldAdmission{}
	held.queue = held.queue[1:]
	held.requests -= len(oldest.requests)
	for _, digest := range oldest.requests {
		e := p.entries[digest]
		if e == nil || e.isReady {
			continue
		}
		e.admissions = slices.DeleteFunc(e.admissions, func(a *admission) bool { return a == oldest })
		if e.Request == nil && len(e.admissions) == 0 {
			delete(p.entries, digest)
		}
	}
}

// remove forgets a request, and reports whether it was held.
func (p *pool) remove(request protocols.Digest) bool {
	e := p.entries[request]
	delete(p.entries, request)
	if e == nil || e.Request == nil {
		return false
	}
	if e.isReady {
		p.release(e)
	}
	owner := accountOf(e.Request)
	p.used -= e.Request.Cost()
	p.usedBy[owner] -= e.Request.Cost()
	if p.usedBy[owner] == 0 {
		delete(p.usedBy, owner)
	}
	*e = entry{gone: true}
	return true
}

// drop removes a request that is not ordered, and tells its callers.
func (p *pool) drop(e *entry, refusal *protocols.Refusal) {
	p.answer(e, refusal)
	p.remove(e.Request.Digest)
}

func (p *pool) answer(e *entry, refusal *protocols.Refusal) {
	p.refused = append(p.refused, Settlement{e.Request.Digest, protocols.Outcome{Refusal: refusal}})
}

func (p *pool) sweep() {
	p.unready = slices.DeleteFunc(p.unready, func(e *entry) bool { return e.gone || e.isReady })
	p.ready = slices.DeleteFunc(p.ready, func(e *entry) bool { return e.gone })
}

// expire answers the callers that have waited too long. It returns the requests to admit again, as
// their first admissions may have been lost on the way.
func (p *pool) expire(now protocols.Tick) (readmit []protocols.Digest) {
	p.sweep()
	for _, queue := range [][]*entry{p.unready, p.ready} {
		for _, e := range queue {
			switch age := now - e.arrived; {
			case age > requestLife && e.isReady:
				// It keeps its place, or a leader could keep it from ever being among the watched.
				p.answer(e, notOrdered)
				e.arrived = now
			case age > requestLife:
				p.drop(e, notOrdered)
			case !e.isReady && now >= e.readmitAt:
				e.readmitAt = now + min(age, maxReadmit)
				readmit = append(readmit, e.Request.Digest)
			}
		}
	}
	for i := range p.admissions {
		held := &p.admissions[i]
		for len(held.queue) > 0 && now-held.queue[0].arrived > admissionLife {
			p.dropOldestAdmission(held)
		}
	}
	return readmit
}
