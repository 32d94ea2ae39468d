package replica

import (
	"cmp"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// An entry is a request that this server holds. It is pending until it is settled.
type entry struct {
	state.Pending
	Author identity.PublicKey
	// request lacks its bytes. It is dropped once the entry lingers, and read
	// back if it is needed after all.
	request *protocols.Request

	isLeg bool
	// valid remembers, once that is checked, whether an add has its signature, or an acceptance
	// its promises.
	valid *bool

	since protocols.Tick
	// group is nil once the entry is settled, and dirty says that it has changed since then.
	group *group
	dirty bool
}

func (e *entry) settled() bool { return e.group == nil }

// A group is the pending entries that are saved under one key.
type group struct {
	id           state.Group
	entries      []*entry
	dirty, saved bool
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
	// Endorsements keep arriving for a request that has just settled, so the latest are kept
	// at hand. When recent fills up it becomes older.
	recent, older map[protocols.Digest]*entry
	// newest takes new entries until it is full.
	newest *group
	// These have changed this turn.
	dirtyGroups  []*group
	dirtySettled []*entry
	// hasWriteOff says that a request may be settled though it is not stored.
	hasWriteOff bool
}

func loadPool(s *state.State, committee *identity.Committee, self identity.Member) pool {
	p := pool{
		state: s, self: self, entries: map[protocols.Digest]*entry{}, recent: map[protocols.Digest]*entry{}, older: map[protocols.Digest]*entry{},
		debts: make([]int, committee.N()), deliveredDebts: make([]int, committee.N()), clientDebts: map[identity.PublicKey]int{},
		newest: new(group), hasWriteOff: s.HasWriteOff(),
	}
	groups := map[state.Group]*group{}
	for _, pending := range s.Pending() {
		request := s.Request(pending.Held, pending.Digest)
		if request == nil {
			break
		}
		g := groups[pending.Group]
		if g == nil {
			g = &group{id: pending.Group, saved: true}
			groups[g.id], p.newest.id = g, max(p.newest.id, g.id+1)
		}
		pending.Sponsors &= committee.All()
		e := &entry{Pending: pending, Author: request.Author, isLeg: request.Leg != nil, group: g}
		p.entries[e.Digest], g.entries = e, append(g.entries, e)
		p.account(e, e.Sponsors, +1)
	}
	return p
}

// add saves a request that this server does not hold.
func (p *pool) add(r *protocols.Request) *entry { return p.enter(p.state.SaveRequest(r), r) }

// revive makes a settled request pending again.
func (p *pool) revive(settled *entry, r *protocols.Request) *entry {
	settled.dirty = false
	p.state.DeleteSettled(r.Digest)
	delete(p.recent, r.Digest)
	delete(p.older, r.Digest)
	return p.enter(settled.Held, r)
}

func (p *pool) enter(held state.Held, r *protocols.Request) *entry {
	if len(p.newest.entries) >= groupSize {
		p.newest = &group{id: p.newest.id + 1}
	}
	summary := *r
	summary.Bytes = nil
	e := &entry{
		Pending: state.Pending{Held: held, Digest: r.Digest, Group: p.newest.id, Cost: uint32(r.Cost())},
		Author:  r.Author, isLeg: r.Leg != nil, request: &summary, group: p.newest,
	}
	p.entries[e.Digest], e.group.entries = e, append(e.group.entries, e)
	p.touch(e)
	return e
}

// find returns a request that this server holds, pending or not, or else nil.
func (p *pool) find(digest protocols.Digest) *entry {
	for _, entries := range [...]map[protocols.Digest]*entry{p.entries, p.recent, p.older} {
		if e := entries[digest]; e != nil {
			return e
		}
	}
	if held, found := p.state.Settled(digest); found {
		e := &entry{Pending: state.Pending{Held: held, Digest: digest}}
		p.recent[digest] = e
		return e
	}
	return nil
}

// locate is like find, for a request that must be held unless the store is damaged.
func (p *pool) locate(digest protocols.Digest) *entry {
	if e := p.find(digest); e != nil {
		return e
	}
	p.state.Missing(digest)
	return new(entry)
}

// load returns an entry's request, perhaps without its bytes; or nil if the store is damaged.
func (p *pool) load(e *entry) *protocols.Request {
	if e.request != nil {
		return e.request
	}
	return p.state.Request(e.Held, e.Digest)
}

// charge counts a request against a member's budget, once.
func (p *pool) charge(e *entry, sponsor identity.Member) {
	if !e.Sponsors.Has(sponsor) {
		e.Sponsors = e.Sponsors.With(sponsor)
		p.account(e, sponsor.Set(), +1)
		p.touch(e)
	}
}

// addEndorsement records a delivered endorsement.
func (p *pool) addEndorsement(e *entry, slot brb.Slot) {
	if !e.settled() && e.Sponsors.Has(slot.Member) && !e.Endorsers().Has(slot.Member) {
		p.deliveredDebts[slot.Member] += int(e.Cost)
	}
	e.Endorsements, e.Endorsed = append(e.Endorsements, slot), e.Endorsed || slot.Member == p.self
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
	p.touch(e) // Its group is saved without it.
	delete(p.entries, e.Digest)
	e.group, e.request, p.recent[e.Digest] = nil, nil, e
	p.touch(e)
}

// writeOff settles a request that is not stored.
func (p *pool) writeOff(e *entry) {
	if p.settle(e); !p.hasWriteOff {
		p.hasWriteOff = true
		p.state.NoteWriteOff()
	}
}

func (p *pool) touch(e *entry) {
	switch {
	case e.settled() && !e.dirty:
		e.dirty, p.dirtySettled = true, append(p.dirtySettled, e)
	case !e.settled() && !e.group.dirty:
		e.group.dirty, p.dirtyGroups = true, append(p.dirtyGroups, e.group)
	}
}

// save writes what has changed once, however often it changed.
func (p *pool) save() {
	var pending []*state.Pending
	for _, g := range p.dirtyGroups {
		g.entries, pending = slices.DeleteFunc(g.entries, (*entry).settled), pending[:0]
		for _, e := range g.entries {
			pending = append(pending, &e.Pending)
		}
		if g.saved || len(pending) > 0 {
			p.state.SavePending(g.id, pending)
		}
		g.dirty, g.saved = false, len(pending) > 0
	}
	for _, e := range p.dirtySettled {
		if e.dirty {
			e.dirty = false
			p.state.SaveSettled(e.Digest, &e.Held)
		}
	}
	p.dirtyGroups, p.dirtySettled = nil, nil
	if len(p.recent) >= recentSettled {
		clear(p.older)
		p.recent, p.older = p.older, p.recent
	}
}

func (p *pool) oldestFirst() []*entry {
	return slices.SortedFunc(maps.Values(p.entries), func(a, b *entry) int { return cmp.Compare(a.Place, b.Place) })
}
