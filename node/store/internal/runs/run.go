// Package runs keeps keys in sorted runs, which never change once they are made.
//
// The indexes of records and requests are keyed by hashes, so each write lands in a random place. A general store pays
// for that with a search for each key, and then rewrites it at every level. Here a commit's writes are sorted into one
// run, and runs of like size are merged now and then, which costs a key a quarter as much.
package runs

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sort"

	"github.com/cespare/xxhash/v2"
)

// ErrMalformed marks bytes that are not as they were written.
var ErrMalformed = errors.New("its bytes are not as they were written")

// A Kind is what an entry does to its key's value in older runs.
type Kind uint8

// The kinds.
const (
	Set Kind = iota
	Append
	Delete
	kinds
)

// An Entry is one key's change.
type Entry struct {
	Key, Value []byte
	Kind       Kind
}

// follow makes an entry stand for a newer one as well. Its value must be its own.
func (e *Entry) follow(newer *Entry) {
	switch {
	case newer.Kind != Append:
		e.Kind = newer.Kind
		e.Value = e.Value[:0]
	case e.Kind == Delete:
		e.Kind = Set
	}
	e.Value = append(e.Value, newer.Value...)
}

// A Run is entries in the order of their keys, in memory or in a file. It is safe for concurrent use.
//
// An entry is three uvarints: how many bytes its key shares with the last, how many follow, and its value's length
// times four plus its kind. Then come those bytes, and the value. A block's first entry shares none.
type Run struct {
	// data is nil if the blocks are in file, where each ends with its checksum.
	data []byte
	file io.ReaderAt

	count uint64
	// ends has where each block ends.
	ends []uint64
	// Each block has a fence, which is above all earlier keys and not above its own. They lie end to end.
	fences    []byte
	fenceEnds []uint32
	filter    filter
}

// Count returns how many entries it has.
func (r *Run) Count() uint64 { return r.count }

// Size returns how many bytes they take.
func (r *Run) Size() uint64 { return r.start(len(r.ends)) }

// Bytes returns the entries of a run in memory, for [Batch.Replay].
func (r *Run) Bytes() []byte { return r.data }

func (r *Run) start(block int) uint64 {
	if block == 0 {
		return 0
	}
	return r.ends[block-1]
}

func (r *Run) fence(block int) []byte {
	if block == 0 {
		return nil
	}
	return r.fences[r.fenceEnds[block-1]:r.fenceEnds[block]]
}

// isPast reports whether a key belongs in some block after the given one.
func (r *Run) isPast(block int, key []byte) bool {
	return block+1 < len(r.ends) && bytes.Compare(key, r.fence(block+1)) >= 0
}

// blockOf returns the only block that can have a key.
func (r *Run) blockOf(key []byte) int {
	return sort.Search(len(r.ends), func(block int) bool { return !r.isPast(block, key) })
}

// cutEntry reads the entry that follows e into it.
func cutEntry(data []byte, e *Entry) (rest []byte, _ error) {
	var numbers [3]uint64
	for i := range numbers {
		number, size := binary.Uvarint(data)
		if size <= 0 {
			return nil, ErrMalformed
		}
		numbers[i] = number
		data = data[size:]
	}
	shared, unshared, valueSize := numbers[0], numbers[1], numbers[2]/4
	e.Kind = Kind(numbers[2] % 4)
	fits := unshared <= uint64(len(data)) && valueSize <= uint64(len(data))-unshared
	if !fits || shared > uint64(len(e.Key)) || e.Kind >= kinds {
		return nil, ErrMalformed
	}
	e.Key = append(e.Key[:shared], data[:unshared]...)
	e.Value = data[unshared:][:valueSize]
	return data[unshared+valueSize:], nil
}

// A filter is a Bloom filter that has all of a key's bits in one word, so a test is one cache miss. It lets about one
// absent key in a hundred through.
type filter []uint64

const filterBitsPerKey = 12

func newFilter(keys uint64) filter { return make(filter, 1+keys*filterBitsPerKey/64) }

// A probe is what filters need to know of a key.
type probe struct {
	position uint32
	bits     uint64
}

func probeOf(key []byte) probe {
	h := xxhash.Sum64(key)
	return probe{uint32(h >> 32), 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63) | 1<<(h>>18&63) | 1<<(h>>24&63)}
}

func (f filter) word(p probe) *uint64 { return &f[uint64(p.position)*uint64(len(f))>>32] }

func (f filter) mayHave(p probe) bool { return *f.word(p)&p.bits == p.bits }
