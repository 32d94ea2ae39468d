package helpers

import (
	"encoding/binary"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

// A helper's index holds what it has read in the set, which may be more than fits in memory. It starts
// empty and does not outlive the helper, so its layout has no version. Each key is a tag, a deal's ID
// and perhaps more. A review goes through the first two kinds.
const (
	tagTerms      = 1 + iota // The encoded terms.
	tagQuery                 // By nonce: nothing.
	tagAnswered              // By nonce: nothing. The set has this helper's answer.
	tagAcceptance            // By leg: the record's ID, and the targets' promises.
	tagProgress              // A progress.
	tagStatements            // By helper: its statements.
	tagIndexes               // By helper: for each of its notices, a leg and an index other than 0.
)

func keyOf(tag byte, id protocols.DealID, rest ...byte) []byte {
	return slices.Concat([]byte{tag}, id[:], rest)
}

func nonceKey(tag byte, id protocols.DealID, nonce uint64) []byte {
	return binary.BigEndian.AppendUint64(keyOf(tag, id), nonce)
}

// progress is what a helper knows of the parties' part in a deal, and what it has done since it started.
type progress struct {
	Accepted deal.Legs
	// Promised and Voted are what it has put out. They count only once it has read them in the set.
	Promised deal.Legs
	Voted    bool
	// Handled are the legs that it has put out to be carried, or has found that no target would take.
	Handled deal.Legs
	Warned  bool
}

// statements is what one helper has said of a deal, in the set.
type statements struct {
	Promised, Delivered deal.Legs
	Voted               bool
	Vote                identity.Signature
}

// load returns a value of fixed size, which is zero if it was never saved.
func load[T progress | statements](index protocols.Reader, key []byte) (value T) {
	if data, found := index.Get(key); found {
		_, _ = binary.Decode(data, binary.BigEndian, &value) // These are the bytes that save wrote.
	}
	return value
}

func save[T progress | statements](index protocols.Writer, key []byte, value T) {
	data, _ := binary.Append(nil, binary.BigEndian, value) // Both types have a fixed size.
	index.Set(key, data)
}

// noticeSize is that of a leg's number and its index.
const noticeSize = 1 + 8

// indexIn returns a leg's index, from the value of a key with tagIndexes.
func indexIn(notices []byte, leg int) uint64 {
	for notice := range slices.Chunk(notices, noticeSize) {
		if int(notice[0]) == leg {
			return binary.BigEndian.Uint64(notice[1:])
		}
	}
	return 0
}

// A tally sums up what a deal's helpers have said.
type tally struct {
	// promised are the legs that t+1 have promised or delivered, and landed those that t+1 say are at one index.
	promised, landed deal.Legs
	votes            []Vote
	own              statements
}

func (h *Helper) tally(t *deal.Terms) (sum tally) {
	type place struct {
		leg   int
		index uint64
	}
	promises := make([]int, len(t.Legs))
	notices := map[place]int{}
	for _, helper := range t.Helpers.Keys {
		said := load[statements](h.Index, keyOf(tagStatements, t.ID(), helper[:]...))
		if helper == h.Key.Public() {
			sum.own = said
		}
		if said.Voted {
			sum.votes = append(sum.votes, Vote{helper, said.Vote})
		}
		indexes, _ := h.Index.Get(keyOf(tagIndexes, t.ID(), helper[:]...))
		for leg := range t.Legs {
			// A notice is as good as a promise, so that a deal which older helpers left half done can finish.
			if (said.Promised | said.Delivered).Has(leg) {
				promises[leg]++
			}
			if promises[leg] >= oneCorrect(t) {
				sum.promised = sum.promised.With(leg)
			}
			if !said.Delivered.Has(leg) {
				continue
			}
			at := place{leg, indexIn(indexes, leg)}
			notices[at]++
			if notices[at] >= oneCorrect(t) {
				sum.landed = sum.landed.With(leg)
			}
		}
	}
	return sum
}
