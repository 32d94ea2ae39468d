package identity

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
)

// MaxMembers is the most servers that a cluster may have: a [MemberSet] is one
// machine word.
const MaxMembers = 64

// A ClusterID is the hash of all that a cluster's first servers must agree on: the
// format version, a nonce, f and the members' keys.
type ClusterID [sha256.Size]byte

// String returns the ID in hexadecimal.
func (id ClusterID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText writes the ID in hexadecimal.
func (id ClusterID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads 64 hexadecimal digits.
func (id *ClusterID) UnmarshalText(text []byte) error {
	return decodeHex(id[:], text, "cluster ID")
}

// A Nonce tells apart two clusters of the same members.
type Nonce [16]byte

// MarshalText writes the nonce in hexadecimal.
func (n Nonce) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, n[:]), nil }

// UnmarshalText reads 32 hexadecimal digits.
func (n *Nonce) UnmarshalText(text []byte) error { return decodeHex(n[:], text, "nonce") }

func decodeHex(into, text []byte, what string) error {
	decoded, err := hex.AppendDecode(nil, text)
	if err != nil || len(decoded) != len(into) {
		return fmt.Errorf("%.70q is not a %s, which has %d hexadecimal digits", text, what, 2*len(into))
	}
	copy(into, decoded)
	return nil
}

// A Committee is the servers of one cluster, in one epoch. It never changes.
type Committee struct {
	id   ClusterID
	f    int
	keys []PublicKey
	// encoded is what the ID hashes, in the first epoch.
	encoded []byte
	domain  ClusterID
	// earlier has the committee of each epoch before this one.
	earlier []*Committee
	stolen  []PublicKey
	link    []byte
}

// NewCommittee returns the committee of the given servers, of which up to f
// may be Byzantine. The order of the keys does not matter.
func NewCommittee(nonce Nonce, f int, keys []PublicKey) (*Committee, error) {
	n := len(keys)
	switch {
	case n == 0:
		return nil, errors.New("a cluster needs at least one member")
	case n > MaxMembers:
		return nil, fmt.Errorf("a cluster has at most %d members, not %d", MaxMembers, n)
	case f < 0:
		return nil, fmt.Errorf("f is %d, and cannot be negative", f)
	case f > MaxFaults(n):
		return nil, fmt.Errorf("%d members are too few for f = %d: n must be at least 3f+1, "+
			"so add members or lower f to %d", n, f, MaxFaults(n))
	}
	sorted := slices.SortedFunc(slices.Values(keys), compareKeys)
	encoded := slices.Concat(nonce[:], []byte{byte(f), byte(n)})
	for i, key := range sorted {
		if i > 0 && key == sorted[i-1] {
			return nil, fmt.Errorf("member %s is repeated: each server needs a key of its own", key)
		}
		encoded = append(encoded, key[:]...)
	}
	id := sha256.Sum256(append([]byte("bdso/1/cluster\x00"), encoded...))
	return &Committee{id: id, domain: id, f: f, keys: sorted, encoded: encoded}, nil
}

// Encode returns the nonce, f and n as a byte each, and the keys. Whoever knows the cluster
// ID can take those of the first epoch from anyone.
func (c *Committee) Encode() []byte { return slices.Clone(c.encoded) }

// DecodeCommittee undoes [Committee.Encode].
func DecodeCommittee(data []byte) (*Committee, error) {
	const head, width = len(Nonce{}) + 2, len(PublicKey{})
	if len(data) < head || len(data) != head+int(data[head-1])*width {
		return nil, errors.New("the committee is malformed")
	}
	var keys []PublicKey
	for key := range slices.Chunk(data[head:], width) {
		keys = append(keys, PublicKey(key))
	}
	return NewCommittee(Nonce(data), int(data[head-2]), keys)
}

func compareKeys(a, b PublicKey) int { return bytes.Compare(a[:], b[:]) }

// ID returns the cluster ID.
func (c *Committee) ID() ClusterID { return c.id }

// N returns the number of members.
func (c *Committee) N() int { return len(c.keys) }

// F returns how many members may be Byzantine.
func (c *Committee) F() int { return c.f }

// All returns the set of all members.
func (c *Committee) All() MemberSet { return MemberSet(1)<<len(c.keys) - 1 }

// Key returns the key of a member, which must belong to the committee.
func (c *Committee) Key(m Member) PublicKey { return c.keys[m] }

// Member returns the member that has the key, if there is one.
func (c *Committee) Member(key PublicKey) (Member, bool) {
	i, found := slices.BinarySearchFunc(c.keys, key, compareKeys)
	return Member(i), found
}
