package store

import (
	"hash/maphash"
	"sync/atomic"
)

const (
	// filterWords makes a filter of 8 MiB. It is wrong about one absent key in a hundred when it
	// has 5 million, and about one in four at filterCapacity.
	filterWords    = 1 << 20
	filterCapacity = 20 << 20
)

// A filter is a Bloom filter of every key in the store. Each new request is looked up and not
// found, which takes Pebble dozens of cache misses and the filter one. It is safe for concurrent use.
type filter struct {
	seed  maphash.Seed
	words []atomic.Uint64
	// complete is set once it has the keys that the store was opened with.
	complete atomic.Bool
}

func newFilter() *filter {
	return &filter{seed: maphash.MakeSeed(), words: make([]atomic.Uint64, filterWords)}
}

func (f *filter) bitsOf(key []byte) (word *atomic.Uint64, bits uint64) {
	h := maphash.Bytes(f.seed, key)
	return &f.words[h%filterWords], 1<<(h>>40&63) | 1<<(h>>46&63) | 1<<(h>>52&63) | 1<<(h>>58)
}

func (f *filter) add(key []byte) {
	word, bits := f.bitsOf(key)
	word.Or(bits)
}

// excludes reports whether a key is certainly absent.
func (f *filter) excludes(key []byte) bool {
	word, bits := f.bitsOf(key)
	return f.complete.Load() && word.Load()&bits != bits
}

// fill adds a view's keys, and closes it. It gives up on a store that has too many, or is closing.
func (f *filter) fill(view *View, closing *atomic.Bool) {
	defer view.Close()
	count := 0
	whole := true
	view.Scan(startOfKeys, endOfKeys, func(key, _ []byte) bool {
		f.add(key)
		count++
		whole = count < filterCapacity && !closing.Load()
		return whole
	})
	f.complete.Store(whole && view.Err() == nil)
}
