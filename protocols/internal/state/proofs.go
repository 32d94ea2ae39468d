package state

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
)

// SaveProof keeps a member's equivocation, in place of any earlier one.
func (s *State) SaveProof(e brb.Equivocation) {
	length := appendNumbers(nil, uint64(len(e[0].Bytes)))
	s.kv.Set([]byte{tagProof, byte(e.Slot().Member)}, slices.Concat(length, e[0].Bytes, e[1].Bytes))
}

// Proof returns the equivocation that is kept of a member.
func (v *View) Proof(committee *identity.Committee, m identity.Member) (e brb.Equivocation, found bool) {
	key := []byte{tagProof, byte(m)}
	value, found := v.kv.Get(key)
	if !found {
		return e, false
	}
	d := decoder{rest: value}
	first := d.bytes(int(d.number(brb.MaxBatchSize)))
	e, err := brb.VerifyEquivocation(committee, first, d.rest)
	if err != nil {
		v.damaged(key)
	}
	return e, err == nil
}

// HasProofs reports whether any is kept.
func (v *View) HasProofs() (found bool) {
	v.scanPrefix([]byte{tagProof}, func(_, _ []byte) bool {
		found = true
		return false
	})
	return found
}
