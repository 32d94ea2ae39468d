// Package pool keeps the requests that a server holds, and the accounts of who pays for those that are not stored.
//
// A request is pending while it is in memory, waiting for endorsements. It leaves memory when it is stored, or
// else it is parked on disk, where its endorsements still count. Its bytes stay in the log for good, since a member
// that catches up needs every request that a delivered batch names.
package pool

import (
	"cmp"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

const (
	// recentEntries is how many requests that are not pending stay in memory, at the least.
	recentEntries = 4096
	// groupSize is how many pending requests are saved under one key.
	groupSize = 64
)

// A Pool is not safe for concurrent use.
type Pool struct {
	Accounts
	committee *identity.Committee
	pending   map[protocols.Digest]*Entry
	sums      sums
	// Endorsements keep arriving for a request that has just been stored, so the latest are kept
	// at hand. When recent fills up it becomes older.
	recent, older map[protocols.Digest]*Entry
	// newest takes new entries until it is full.
	newest *group
	// These have changed this turn.
	dirtyGroups  []*group
	dirtyEntries []*Entry
	// hasParked says that some request has been parked.
	hasParked bool
}

// Load returns the pool whose state is in the storage, given the terms of members' and of keys' accounts.
func Load(s *state.State, committee *identity.Committee, self identity.Member, member, key Bucket) *Pool {
	p := &Pool{
		Accounts:  loadAccounts(s, committee, self, member, key),
		committee: committee,
		pending:   map[protocols.Digest]*Entry{},
		sums:      sums{byKey: map[identity.PublicKey]int{}},
		recent:    map[protocols.Digest]*Entry{},
		older:     map[protocols.Digest]*Entry{},
		newest:    new(group),
		hasParked: s.HasParked(),
	}
	groups := map[state.Group]*group{}
	for _, pending := range s.Pending() {
		request := s.Request(pending.Held, pending.Digest)
		if request == nil {
			break
		}
		if groups[pending.Group] == nil {
			groups[pending.Group] = &group{id: pending.Group, saved: true}
			p.newest.id = max(p.newest.id, pending.Group+1)
		}
		pending.Allowed = pending.Allowed || pending.Endorsed // Data format 2 has only the second mark.
		p.enter(&Entry{Pending: pending}, request, groups[pending.Group])
	}
	return p
}

// Add saves a request that this server does not hold, and makes it pending.
func (p *Pool) Add(r *protocols.Request) *Entry {
	e := &Entry{Pending: state.Pending{Held: p.state.SaveRequest(r), Digest: r.Digest}}
	p.admit(e, r)
	return e
}

// Unpark makes a request that is held and not stored pending again.
func (p *Pool) Unpark(e *Entry, r *protocols.Request) {
	p.state.DeleteSettled(e.Digest)
	delete(p.recent, e.Digest)
	delete(p.older, e.Digest)
	e.dirty = false
	e.Parked = false
	e.Early = false
	e.Endorsed = e.Endorsers().Has(p.self)
	e.Judged = false
	p.admit(e, r)
}

func (p *Pool) admit(e *Entry, r *protocols.Request) {
	if len(p.newest.entries) >= groupSize {
		p.newest = &group{id: p.newest.id + 1}
	}
	summary := *r
	summary.Bytes = nil
	e.summary = &summary
	e.Cost = uint32(r.Cost())
	p.enter(e, r, p.newest)
	p.touch(e)
}

func (p *Pool) enter(e *Entry, r *protocols.Request, g *group) {
	e.Author = r.Author
	e.IsLeg = r.Leg != nil
	e.Group = g.id
	e.group = g
	if !slices.Contains(g.entries, e) { // It may have been parked in this very turn.
		g.entries = append(g.entries, e)
	}
	p.pending[e.Digest] = e
	p.count(e, +1)
	p.countForKey(e, +1)
}

// leave takes a request out of memory, if it is pending.
func (p *Pool) leave(e *Entry) {
	if e.IsPending() {
		p.count(e, -1)
		p.countForKey(e, -1)
		p.touch(e) // Its group is saved without it.
		delete(p.pending, e.Digest)
		p.recent[e.Digest] = e
	}
	e.group = nil
	e.summary = nil
	p.touch(e)
}

// Pending returns a request if it is pending, or else nil.
func (p *Pool) Pending(digest protocols.Digest) *Entry { return p.pending[digest] }

// Len returns how many requests are pending.
func (p *Pool) Len() int { return len(p.pending) }

// OldestFirst returns the pending requests.
func (p *Pool) OldestFirst() []*Entry {
	return slices.SortedFunc(maps.Values(p.pending), func(a, b *Entry) int { return cmp.Compare(a.Place, b.Place) })
}

// HasParked reports whether any request has ever been parked.
func (p *Pool) HasParked() bool { return p.hasParked }

// Find returns a request that this server holds, pending or not, or else nil. Unless it is pending, the entry
// is good only until [Pool.Save].
func (p *Pool) Find(digest protocols.Digest) *Entry {
	for _, entries := range [...]map[protocols.Digest]*Entry{p.pending, p.recent, p.older} {
		if e := entries[digest]; e != nil {
			return e
		}
	}
	held, found := p.state.Settled(digest)
	if !found {
		return nil
	}
	e := &Entry{Pending: state.Pending{Held: held, Digest: digest}}
	p.recent[digest] = e
	return e
}

// Locate is like [Pool.Find], for a request that must be held unless the store is damaged.
func (p *Pool) Locate(digest protocols.Digest) *Entry {
	if e := p.Find(digest); e != nil {
		return e
	}
	p.state.Missing(digest)
	return new(Entry)
}

// Request returns an entry's request, perhaps without its bytes; or nil if the store is damaged.
func (p *Pool) Request(e *Entry) *protocols.Request {
	if e.summary != nil {
		return e.summary
	}
	return p.state.Request(e.Held, e.Digest)
}

func (p *Pool) touch(e *Entry) {
	switch {
	case e.IsPending() && !e.group.dirty:
		e.group.dirty = true
		p.dirtyGroups = append(p.dirtyGroups, e.group)
	case !e.IsPending() && !e.dirty:
		e.dirty = true
		p.dirtyEntries = append(p.dirtyEntries, e)
	}
}

// Save writes what has changed once, however often it changed.
func (p *Pool) Save() {
	var rows []*state.Pending
	for _, g := range p.dirtyGroups {
		g.entries = slices.DeleteFunc(g.entries, func(e *Entry) bool { return e.group != g })
		rows = rows[:0]
		for _, e := range g.entries {
			rows = append(rows, &e.Pending)
		}
		if g.saved || len(rows) > 0 {
			p.state.SavePending(g.id, rows)
		}
		g.dirty = false
		g.saved = len(rows) > 0
	}
	for _, e := range p.dirtyEntries {
		if e.dirty {
			p.state.SaveSettled(e.Digest, &e.Held)
		}
		e.dirty = false
	}
	p.dirtyGroups = nil
	p.dirtyEntries = nil
	p.save()
	if len(p.recent) >= recentEntries {
		clear(p.older)
		p.recent, p.older = p.older, p.recent
	}
}
