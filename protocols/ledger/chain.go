// Package ledger holds the rules of ledgers, as pure state machines: the hash chain
// and the reads, which both kinds of ledger share, and the endorsement rule of the
// single-writer ledger.
package ledger

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Head is the end of a chain: an entry's index and its hash. The zero Head is that
// of an empty ledger.
type Head struct {
	Length uint64
	Hash   protocols.Digest
}

// Next returns the head after one more record. The hash covers every entry so far.
func (h Head) Next(id protocols.RecordID) Head {
	const tag = "bdso/1/entry\x00"
	var buffer [len(tag) + 8 + 2*sha256.Size]byte
	data := binary.BigEndian.AppendUint64(append(buffer[:0], tag...), h.Length+1)
	return Head{h.Length + 1, sha256.Sum256(append(append(data, h.Hash[:]...), id[:]...))}
}

// Proto returns the head as it travels.
func (h Head) Proto() *pb.Head { return &pb.Head{Length: h.Length, Hash: h.Hash[:]} }

// HeadOf undoes [Head.Proto].
func HeadOf(m *pb.Head) Head {
	h := Head{Length: m.GetLength()}
	copy(h.Hash[:], m.GetHash())
	return h
}

// A Run is the entries of one append.
type Run struct {
	Request protocols.Digest
	// Endorsers are the members whose endorsement of the request has been delivered.
	Endorsers identity.MemberSet

	first uint64
	// hashes starts with the hash that the first entry chains to.
	hashes []protocols.Digest
}

// RunOf returns the entries of an append.
func RunOf(r *protocols.Request) *Run {
	head := Head{r.First - 1, r.Previous}
	hashes := append(make([]protocols.Digest, 0, len(r.IDs)+1), head.Hash)
	for _, id := range r.IDs {
		head = head.Next(id)
		hashes = append(hashes, head.Hash)
	}
	return &Run{Request: r.Digest, first: r.First, hashes: hashes}
}

// First returns the index of the first entry.
func (r *Run) First() uint64 { return r.first }

// Last returns the index of the last entry.
func (r *Run) Last() uint64 { return r.first + uint64(len(r.hashes)) - 2 }

// Covers reports whether the run has an entry with the index.
func (r *Run) Covers(index uint64) bool { return r.first <= index && index <= r.Last() }

// Hash returns the hash of an entry that the run covers or chains to.
func (r *Run) Hash(index uint64) protocols.Digest { return r.hashes[index+1-r.first] }

// Head returns the head that the run leads to.
func (r *Run) Head() Head { return Head{r.Last(), r.Hash(r.Last())} }

// extends reports whether the run has the entry that follows a head.
func (r *Run) extends(h Head) bool { return r.Covers(h.Length+1) && r.Hash(h.Length) == h.Hash }
