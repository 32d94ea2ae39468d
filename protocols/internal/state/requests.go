package state

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

// Held says where a request is, and who has endorsed it.
type Held struct {
	Place Place
	Size  uint32
	// Object is what it writes to.
	protocols.Object
	// Endorsements has the first delivered batch of each origin that names the request.
	Endorsements []brb.Slot
	// First is the index that an ordered ledger gave the request's first record.
	First uint64
	// Sponsors are the members that are charged for it, until it has f+1 endorsements.
	Sponsors identity.MemberSet
	Marks
	// StoredAt is when it entered its set, if that is known.
	StoredAt protocols.Time
}

// Marks are what a server has made of a request that is not stored.
type Marks struct {
	// Endorsed says that this server has endorsed it.
	Endorsed bool
	// Allowed says that it is valid, and that this server's rules have allowed it.
	Allowed bool
	// Stuck says that its cost has been added to its key's debt.
	Stuck bool
	// Parked says that it has left memory, and may yet be stored.
	Parked bool
	// Early says that it is an allowed append that could not be endorsed, as the entry before it was not known.
	Early bool
}

func (m Marks) bits() (bits uint64) {
	for i, set := range [...]bool{m.Endorsed, m.Allowed, m.Stuck, m.Parked, m.Early} {
		if set {
			bits |= 1 << i
		}
	}
	return bits
}

func (d *decoder) marks() Marks {
	bits := d.number(31)
	has := func(bit uint64) bool { return bits&bit != 0 }
	return Marks{Endorsed: has(1), Allowed: has(2), Stuck: has(4), Parked: has(8), Early: has(16)}
}

// Endorsers returns the members whose endorsement has been delivered.
func (h *Held) Endorsers() (members identity.MemberSet) {
	for _, slot := range h.Endorsements {
		members = members.With(slot.Member)
	}
	return members
}

// EndorsersAt returns those whose endorsement lies within a cut.
func (h *Held) EndorsersAt(cut brb.Cut) (members identity.MemberSet) {
	for _, slot := range h.Endorsements {
		if slot.Number <= cut[slot.Origin] {
			members = members.With(slot.Member)
		}
	}
	return members
}

// A Group numbers some pending requests that share a key. Requests that arrive together mostly
// change together, so one write does for all.
type Group uint64

// Pending describes a request that has not reached its threshold, and is in memory.
type Pending struct {
	Held
	Digest protocols.Digest
	Group  Group
	Cost   uint32
}

// SavePending keeps all the requests of a group that are still pending, which may be none.
func (s *State) SavePending(group Group, requests []*Pending) {
	key := binary.BigEndian.AppendUint64([]byte{tagPending}, uint64(group))
	if len(requests) == 0 {
		s.kv.Delete(key)
		return
	}
	s.value = s.value[:0]
	for _, p := range requests {
		s.value = appendHeld(appendNumbers(s.value, uint64(p.Sponsors), uint64(p.Cost), p.bits()), &p.Held)
	}
	s.kv.Set(key, s.value)
}

// Pending returns the pending requests, oldest first.
func (v *View) Pending() []Pending {
	var all []Pending
	v.scanPrefix([]byte{tagPending}, func(key, value []byte) bool {
		d := decoder{rest: value, failed: len(key) != 9}
		for len(d.rest) > 0 && !d.failed {
			p := Pending{Group: Group(binary.BigEndian.Uint64(key[1:]))}
			sponsors := identity.MemberSet(d.number(anyNumber))
			p.Cost = uint32(d.number(1 << 31))
			marks := d.marks()
			p.Held = d.held()
			p.Sponsors = sponsors
			p.Marks = marks
			p.Digest, _ = v.label(p.Place)
			all = append(all, p)
		}
		if d.failed {
			v.damaged(key)
		}
		return !d.failed
	})
	slices.SortFunc(all, func(a, b Pending) int { return cmp.Compare(a.Place, b.Place) })
	return all
}

// SaveSettled keeps the state of a request that is no longer pending.
func (s *State) SaveSettled(digest protocols.Digest, h *Held) {
	s.value = appendHeld(s.value[:0], h)
	if h.Sponsors != 0 || h.Marks != (Marks{}) || h.StoredAt != 0 {
		s.value = appendNumbers(s.value, uint64(h.Sponsors), h.bits(), uint64(h.StoredAt))
	}
	s.kv.Set(s.settledKey(digest), s.value)
}

// DeleteSettled forgets that a request was settled, as it is pending again.
func (s *State) DeleteSettled(digest protocols.Digest) { s.kv.Delete(s.settledKey(digest)) }

// Settled looks up a request that is no longer pending.
func (v *View) Settled(digest protocols.Digest) (Held, bool) {
	value, found := v.kv.Get(v.settledKey(digest))
	if !found {
		return Held{}, false
	}
	d := decoder{rest: value}
	h := d.held()
	if len(d.rest) > 0 {
		h.Sponsors = identity.MemberSet(d.number(anyNumber))
		h.Marks = d.marks()
	}
	if len(d.rest) > 0 {
		h.StoredAt = d.time()
	}
	if d.failed || len(d.rest) > 0 {
		v.damaged(v.settledKey(digest))
		return Held{}, true
	}
	return h, true
}

// SettledAt looks up, by its place, a request that must be settled.
func (v *View) SettledAt(place Place) Held {
	digest, _ := v.label(place)
	h, found := v.In(v.EpochOf(place)).Settled(digest)
	if !found {
		v.damagedLog(place)
	}
	return h
}
