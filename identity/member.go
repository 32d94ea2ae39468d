package identity

import (
	"iter"
	"math/bits"
)

// A Member is a server's place in its committee, whose keys are in ascending
// order.
type Member uint8

// A MemberSet is a set of members. Counting with one makes it impossible to
// count a member twice.
type MemberSet uint64

// Set returns the set that holds m alone.
func (m Member) Set() MemberSet { return 1 << m }

// Has reports whether m is in the set.
func (s MemberSet) Has(m Member) bool { return s&m.Set() != 0 }

// With returns the set with m in it.
func (s MemberSet) With(m Member) MemberSet { return s | m.Set() }

// Without returns the set with m left out.
func (s MemberSet) Without(m Member) MemberSet { return s &^ m.Set() }

// Len returns the number of members in the set.
func (s MemberSet) Len() int { return bits.OnesCount64(uint64(s)) }

// Members yields the members in ascending order.
func (s MemberSet) Members() iter.Seq[Member] {
	return func(yield func(Member) bool) {
		for rest := s; rest != 0; rest &= rest - 1 {
			if !yield(Member(bits.TrailingZeros64(uint64(rest)))) {
				return
			}
		}
	}
}
