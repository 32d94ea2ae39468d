package store

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// staged holds the latest writes. Pebble takes keys fastest in order, and in a batch that it need
// not index; so they are sorted, and indexed only if they may be read before the commit.
type staged struct {
	data   []byte
	writes []write
	// tags marks the first bytes of their keys.
	tags [256]bool
}

// A write's key is data[key:value], and its value data[value:end].
type write struct {
	kind            pebble.InternalKeyKind
	key, value, end int
}

// keptStaged is the most memory that is kept for the next writes, in bytes.
const keptStaged = 2 << 20

// Set is part of [protocols.Writer].
func (s *Store) Set(key, value []byte) { s.stage(pebble.InternalKeyKindSet, key, value) }

// Append is part of [protocols.Writer]. Pebble's default merge concatenates.
func (s *Store) Append(key, more []byte) { s.stage(pebble.InternalKeyKindMerge, key, more) }

// Delete is part of [protocols.Writer].
func (s *Store) Delete(key []byte) { s.stage(pebble.InternalKeyKindDelete, key, nil) }

func (s *Store) stage(kind pebble.InternalKeyKind, key, value []byte) {
	w := &s.staged
	start := len(w.data)
	w.data = append(append(w.data, key...), value...)
	w.tags[tagOf(key)] = true
	w.writes = append(w.writes, write{kind, start, start + len(key), len(w.data)})
}

func tagOf(key []byte) byte {
	if len(key) == 0 {
		return 0
	}
	return key[0]
}

// Get is part of [protocols.Reader].
func (s *Store) Get(key []byte) ([]byte, bool) {
	if s.staged.tags[tagOf(key)] {
		s.index()
	}
	return s.reader.Get(key)
}

// Scan is part of [protocols.Reader].
func (s *Store) Scan(from, to []byte, visit func(key, value []byte) bool) {
	if bytes.Compare(from, to) < 0 && slices.Contains(s.staged.tags[tagOf(from):int(tagOf(to))+1], true) {
		s.index()
	}
	s.reader.Scan(from, to, visit)
}

// index makes the staged writes readable.
func (s *Store) index() {
	if s.batch == nil {
		s.batch = s.db.NewIndexedBatch()
		s.source = s.batch
	}
	s.unstage()
}

// unstage moves the staged writes to the batch.
func (s *Store) unstage() {
	w := &s.staged
	slices.SortFunc(w.writes, func(a, b write) int {
		return cmp.Or(bytes.Compare(w.data[a.key:a.value], w.data[b.key:b.value]), a.key-b.key)
	})
	for _, each := range w.writes {
		s.filter.add(w.data[each.key:each.value]) // In a loop of its own, the cache misses overlap.
	}
	for _, each := range w.writes {
		switch key, value := w.data[each.key:each.value], w.data[each.value:each.end]; each.kind {
		case pebble.InternalKeyKindSet:
			s.note(s.batch.Set(key, value, nil))
		case pebble.InternalKeyKindMerge:
			s.note(s.batch.Merge(key, value, nil))
		default:
			s.note(s.batch.Delete(key, nil))
		}
	}
	*w = (staged{data: w.data[:0], writes: w.writes[:0]})
	if cap(w.data) > keptStaged {
		*w = staged{}
	}
}
