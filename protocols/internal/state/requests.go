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
}

// Endorsers returns the members whose endorsement has been delivered.
func (h *Held) Endorsers() (members identity.MemberSet) {
	for _, slot := range h.Endorsements {
		members = members.With(slot.Member)
	}
	return members
}

// A Group numbers some pending requests that share a key. Requests that arrive together mostly
// change together, so one write does for all.
type Group uint64

// Pending describes a request that has not reached its threshold.
type Pending struct {
	Held
	Digest protocols.Digest
	Group  Group
	// Sponsors are the members whose budget it counts against, each for Cost.
	Sponsors identity.MemberSet
	Cost     uint32
	// Endorsed says that this server has endorsed it.
	Endorsed bool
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
		var endorsed uint64
		if p.Endorsed {
			endorsed = 1
		}
		s.value = appendHeld(appendNumbers(s.value, uint64(p.Sponsors), uint64(p.Cost), endorsed), &p.Held)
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
			p.Sponsors, p.Cost, p.Endorsed = identity.MemberSet(d.number(anyNumber)), uint32(d.number(1<<31)), d.number(1) == 1
			p.Held = d.held()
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
	if d.failed || len(d.rest) > 0 {
		v.damaged(v.settledKey(digest))
		return Held{}, true
	}
	return h, true
}

// SettledAt looks up, by its place, a request that must be settled.
func (v *View) SettledAt(place Place) Held {
	digest, _ := v.label(place)
	h, found := v.Settled(digest)
	if !found {
		v.damagedLog(place)
	}
	return h
}

// NoteWriteOff keeps the fact that some request has been settled without being stored.
func (s *State) NoteWriteOff() { s.kv.Set([]byte{tagWriteOff}, nil) }

// HasWriteOff reports whether [State.NoteWriteOff] has ever been called.
func (v *View) HasWriteOff() bool {
	_, found := v.kv.Get([]byte{tagWriteOff})
	return found
}
