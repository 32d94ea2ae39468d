package brb

import (
	"errors"
	"fmt"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// An Incarnation counts the times that a member has lost track of its own
// batches.
type Incarnation uint16

// An Origin is a source of batches that are numbered 1, 2, 3….
type Origin struct {
	Member      identity.Member
	Incarnation Incarnation
}

// At returns the origin's slot with the given number.
func (o Origin) At(number uint64) Slot { return Slot{Origin: o, Number: number} }

// A Slot is an origin's place for one batch.
type Slot struct {
	Origin
	Number uint64
}

// String returns the slot as member.incarnation#number.
func (s Slot) String() string { return fmt.Sprintf("%d.%d#%d", s.Member, s.Incarnation, s.Number) }

// Proto returns the slot as it travels.
func (s Slot) Proto() *pb.Slot {
	return &pb.Slot{Member: uint32(s.Member), Incarnation: uint32(s.Incarnation), Number: s.Number}
}

// ParseSlot checks a peer's slot. Number 0 passes: in progress it means "none".
func ParseSlot(committee *identity.Committee, m *pb.Slot) (Slot, error) {
	if int64(m.GetMember()) >= int64(committee.N()) || m.GetIncarnation() >= MaxIncarnations ||
		m.GetNumber() > maxNumber {
		return Slot{}, errors.New("the slot is out of range")
	}
	return Origin{identity.Member(m.GetMember()), Incarnation(m.GetIncarnation())}.At(m.GetNumber()), nil
}

// A Vote is an ECHO or a READY for one batch.
type Vote struct {
	Slot   Slot
	Digest protocols.Digest
}
