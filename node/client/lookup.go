package client

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"slices"

	"github.com/bdso-project/bdso/protocols/gset"
)

// HasMany is like [Client.Has] for each ID, and much faster.
func (c *Client) HasMany(ctx context.Context, set string, ids []ID, options ...ReadOption) ([]bool, error) {
	name, err := parseName(set)
	if err != nil {
		return nil, err
	}
	keys := make([]gset.Key, len(ids))
	for i, id := range ids {
		keys[i] = gset.Key(id[:])
	}
	slices.Sort(keys) // Servers look keys up fastest in order.
	found := map[ID]bool{}
	for some := range slices.Chunk(slices.Compact(keys), gset.PageSize) {
		findings, err := c.find(ctx, c.listing(name, options), some...)
		if err != nil {
			return nil, err
		}
		for _, f := range findings {
			found[f.ID()] = true
		}
	}
	present := make([]bool, len(ids))
	for i, id := range ids {
		present[i] = found[id]
	}
	return present, nil
}

// A Digest is the SHA-256 of a file of any size.
type Digest [sha256.Size]byte

// DigestOf reads a file to its end.
func DigestOf(file io.Reader) (Digest, error) {
	hash := sha256.New()
	_, err := io.Copy(hash, file)
	return Digest(hash.Sum(nil)), err
}

// Record returns the record that notarises the file: "sha256:" and its digest in lower-case hex.
func (d Digest) Record() []byte { return hex.AppendEncode([]byte("sha256:"), d[:]) }

// IDs returns those under which a set may have the file: as a record itself, and as [Digest.Record].
func (d Digest) IDs() []ID { return []ID{ID(d), IDOf(d.Record())} }
