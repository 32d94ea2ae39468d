package identity

import (
	"crypto/sha256"
	"slices"
)

// An Epoch numbers a cluster's committees, from 0.
type Epoch uint32

// A Succession is all that makes one committee from the one before.
type Succession struct {
	F            int
	Keys, Stolen []PublicKey
	// Digest is what the earlier committee has decided, and Link the proof that it has.
	Digest [sha256.Size]byte
	Link   []byte
}

// Successor returns the committee of the next epoch. It does not check the link.
func (c *Committee) Successor(s Succession) (*Committee, error) {
	next, err := NewCommittee(Nonce(c.encoded), s.F, s.Keys)
	if err != nil {
		return nil, err
	}
	next.id = c.id
	next.domain = sha256.Sum256(slices.Concat([]byte("bdso/1/epoch\x00"), c.domain[:], s.Digest[:]))
	next.earlier = append(slices.Clip(c.earlier), c)
	next.stolen = s.Stolen
	next.link = s.Link
	return next, nil
}

// Epoch returns how many times the members had changed.
func (c *Committee) Epoch() Epoch { return Epoch(len(c.earlier)) }

// Domain returns the epoch's hash, under which members sign. So what they sign counts in no other epoch. In the first
// it is the cluster's ID, under which clients always sign.
func (c *Committee) Domain() ClusterID { return c.domain }

// Instance returns the same members under another domain, for a second use of one protocol.
func (c *Committee) Instance(name string) *Committee {
	other := *c
	other.domain = sha256.Sum256(slices.Concat([]byte("bdso/1/instance\x00"), c.domain[:], []byte(name)))
	return &other
}

// At returns the committee of this epoch or an earlier one, or nil for a later one.
func (c *Committee) At(e Epoch) *Committee {
	switch {
	case e == c.Epoch():
		return c
	case e < c.Epoch():
		return c.earlier[e]
	}
	return nil
}

// Follows reports whether a committee is this one, or one that has led to it.
func (c *Committee) Follows(other *Committee) bool {
	own := c.At(other.Epoch())
	return own != nil && own.domain == other.domain
}

// Link returns the proof of this epoch, given the one before. It must not be changed.
func (c *Committee) Link() []byte { return c.link }

// IsStolen reports whether any change so far has marked a key as stolen.
func (c *Committee) IsStolen(key PublicKey) bool {
	marks := func(each *Committee) bool { return slices.Contains(each.stolen, key) }
	return marks(c) || slices.ContainsFunc(c.earlier, marks)
}

// WasMember reports whether a key has been a member's in this epoch or any before.
func (c *Committee) WasMember(key PublicKey) bool {
	has := func(each *Committee) bool { return slices.Contains(each.keys, key) }
	return has(c) || slices.ContainsFunc(c.earlier, has)
}
