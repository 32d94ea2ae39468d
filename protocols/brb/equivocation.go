package brb

import (
	"cmp"
	"errors"

	"github.com/bdso-project/bdso/identity"
)

// An Equivocation is two batches that a member has signed for one slot. No server that keeps its disk does that.
type Equivocation [2]*Batch

// Slot returns the slot.
func (e Equivocation) Slot() Slot { return e[0].Slot }

// VerifyEquivocation checks that two encoded batches are one.
func VerifyEquivocation(committee *identity.Committee, first, second []byte) (Equivocation, error) {
	a, firstErr := VerifyBatch(committee, first)
	b, secondErr := VerifyBatch(committee, second)
	if err := cmp.Or(firstErr, secondErr); err != nil {
		return Equivocation{}, err
	}
	if a.Slot != b.Slot || a.Digest == b.Digest {
		return Equivocation{}, errors.New("the batches do not contradict each other")
	}
	return Equivocation{a, b}, nil
}
