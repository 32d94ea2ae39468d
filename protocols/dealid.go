package protocols

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
)

// A DealID is the hash of a deal's terms. Its text form is hexadecimal.
type DealID [DigestSize]byte

// String returns the ID in hexadecimal.
func (id DealID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText writes the ID in hexadecimal.
func (id DealID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads 64 hexadecimal digits.
func (id *DealID) UnmarshalText(text []byte) error {
	decoded, err := hex.AppendDecode(nil, text)
	if err != nil || len(decoded) != len(id) {
		return fmt.Errorf("%.70q is not a deal ID", text)
	}
	*id = DealID(decoded)
	return nil
}

// A LegID names one leg of one deal. Legs are numbered from 0.
type LegID struct {
	Deal   DealID
	Number uint8
}

// ProvenanceSize is the width of a key in the list of the legs that brought records.
const ProvenanceSize = 2*DigestSize + 1 + len(identity.PublicKey{})

// A Provenance says that a leg brought a record to a set or an ordered ledger.
type Provenance struct {
	// Subject is the record's ID, or the [IndexSubject] of its entry.
	Subject Digest
	Leg     LegID
	Party   identity.PublicKey
}

// IndexSubject returns the subject that stands for a ledger's entry.
func IndexSubject(index uint64) (subject Digest) {
	binary.BigEndian.PutUint64(subject[DigestSize-8:], index)
	return subject
}

// Key returns the provenance as a key that sorts by subject.
func (p Provenance) Key() []byte {
	return slices.Concat(p.Subject[:], p.Leg.Deal[:], []byte{p.Leg.Number}, p.Party[:])
}

// ProvenanceOf reads a key of [ProvenanceSize] bytes.
func ProvenanceOf(key []byte) Provenance {
	return Provenance{
		Digest(key), LegID{DealID(key[DigestSize:]), key[2*DigestSize]}, identity.PublicKey(key[2*DigestSize+1:]),
	}
}
