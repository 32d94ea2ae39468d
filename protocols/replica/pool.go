package replica

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// An entry is a request that this server holds, below its threshold.
type entry struct {
	state.Pending
	Author identity.PublicKey
	// request lacks its bytes. It is dropped once the entry lingers, and read
	// back if it is needed after all.
	request *protocols.Request

	isLeg bool
	// acceptable remembers whether an acceptance has its promises, once that is checked.
	acceptable *bool

	since                 protocols.Tick
	dirty, saved, settled bool
}

// The pool holds the pending requests, and keeps account of whose budget each
// counts against.
type pool struct {
	state   *state.State
	self    identity.Member
	entries map[protocols.Digest]*entry
	// debts is the cost of what each member sponsors, and deliveredDebts the part of it
	// that all correct servers agree on. clientDebts splits this server's own by author.
	debts, deliveredDebts []int
	clientDebts           map[identity.PublicKey]int
	next                  state.Place
	savedNext             state.Place
	dirty                 []*entry
	// Endorsements keep arriving for a request that has just settled, so the latest are kept
	// at hand. When recent fills up it becomes older.
	recent, older map[protocols.Digest]state.Held
	// unsaved is the settled requests that have changed this turn.
	unsaved []protocols.Digest
}

func loadPool(s *state.State, committee *identity.Committee, self identity.Member) pool {
	p := pool{
		state: s, self: self, entries: map[protocols.Digest]*entry{}, recent: map[protocols.Digest]state.Held{},
		debts: make([]int, committee.N()), deliveredDebts: make([]int, committee.N()), clientDebts: map[identity.PublicKey]int{},
		next: s.NextPlace(),
	}
	p.savedNext = p.next
	for _, pending := range s.Pending() {
		request := s.Request(pending.Held, pending.Digest)
		if request == nil {
			break
		}
		pending.Sponsors &= committee.All()
		e := &entry{Pending: pending, Author: request.Author, isLeg: request.Leg != nil, saved: true}
		p.entries[e.Digest] = e
		p.account(e, e.Sponsors, +1)
	}
	return p
}

func cost(r *protocols.Request) int {
	return len(r.Bytes) + requestOverhead + recordOverhead*len(r.IDs)
}

// add saves a request that this server does not hold.
func (p *pool) add(r *protocols.Request) *entry {
	p.state.SaveRequest(p.next, r)
	p.next++
	return p.enter(state.HeldAt(p.next-1, r), r)
}

// revive makes a settled request pending again.
func (p *pool) revive(held state.Held, r *protocols.Request) *entry {
	p.state.DeleteSettled(r.Digest)
	delete(p.recent, r.Digest)
	delete(p.older, r.Digest)
	return p.enter(held, r)
}

func (p *pool) enter(held state.Held, r *protocols.Request) *entry {
	summary := *r
	summary.Bytes = nil
	e := &entry{Pending: state.Pending{Held: held, Digest: r.Digest, Cost: uint32(cost(r))}, Author: r.Author, isLeg: r.Leg != nil, request: &summary}
	p.entries[e.Digest] = e
	p.touch(e)
	return e
}

// locate finds a request that this server holds, pending or not.
func (p *pool) locate(digest protocols.Digest) (state.Held, bool) {
	if e := p.entries[digest]; e != nil {
		return e.Held, true
	}
	if held, found := p.recent[digest]; found {
		return held, true
	} else if held, found := p.older[digest]; found {
		return held, true
	}
	return p.state.Settled(digest)
}

// keepSettled records the state of a request that is not pending.
func (p *pool) keepSettled(digest protocols.Digest, held state.Held) {
	p.recent[digest], p.unsaved = held, append(p.unsaved, digest)
}

// load returns a request that is held, perhaps without its bytes; or nil if the store
// is damaged.
func (p *pool) load(digest protocols.Digest, held state.Held) *protocols.Request {
	if e := p.entries[digest]; e != nil && e.request != nil {
		return e.request
	}
	return p.state.Request(held, digest)
}

// charge counts a request against a member's budget, once.
func (p *pool) charge(e *entry, sponsor identity.Member) {
	if !e.Sponsors.Has(sponsor) {
		e.Sponsors = e.Sponsors.With(sponsor)
		p.account(e, sponsor.Set(), +1)
		p.touch(e)
	}
}

// update records the delivered endorsements of a pending request.
func (p *pool) update(e *entry, held state.Held) {
	p.account(e, e.Sponsors, -1)
	e.Held, e.Endorsed = held, e.Endorsed || held.Endorsers().Has(p.self)
	p.account(e, e.Sponsors, +1)
	p.touch(e)
}

func (p *pool) account(e *entry, sponsors identity.MemberSet, sign int) {
	for m := range sponsors.Members() {
		if p.debts[m] += sign * int(e.Cost); e.Endorsers().Has(m) {
			p.deliveredDebts[m] += sign * int(e.Cost)
		}
	}
	if sponsors.Has(p.self) {
		if p.clientDebts[e.Author] += sign * int(e.Cost); p.clientDebts[e.Author] == 0 {
			delete(p.clientDebts, e.Author)
		}
	}
}

// settle takes a request out of the pool. Its bytes stay in the log, since a
// member that catches up needs every request that a delivered batch names.
func (p *pool) settle(e *entry) {
	p.account(e, e.Sponsors, -1)
	delete(p.entries, e.Digest)
	e.settled, e.request = true, nil
	p.keepSettled(e.Digest, e.Held)
	if e.saved {
		p.state.DeletePending(e.Place)
	}
}

func (p *pool) touch(e *entry) {
	if !e.dirty {
		e.dirty = true
		p.dirty = append(p.dirty, e)
	}
}

// save writes each changed entry once, however often it changed.
func (p *pool) save() {
	for _, e := range p.dirty {
		if e.dirty = false; !e.settled {
			p.state.SavePending(&e.Pending)
			e.saved = true
		}
	}
	clear(p.dirty)
	p.dirty = p.dirty[:0]
	slices.SortFunc(p.unsaved, func(a, b protocols.Digest) int { return bytes.Compare(a[:], b[:]) })
	for _, digest := range slices.Compact(p.unsaved) {
		if held, found := p.recent[digest]; found {
			p.state.SaveSettled(digest, held)
		}
	}
	if p.unsaved = p.unsaved[:0]; len(p.recent) >= recentSettled {
		p.recent, p.older = map[protocols.Digest]state.Held{}, p.recent
	}
	if p.savedNext != p.next {
		p.state.SaveNextPlace(p.next)
		p.savedNext = p.next
	}
}

func (p *pool) oldestFirst() []*entry {
	return slices.SortedFunc(maps.Values(p.entries), func(a, b *entry) int { return cmp.Compare(a.Place, b.Place) })
}
