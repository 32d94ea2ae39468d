package store

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bdso-project/bdso/node/store/internal/runs"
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
func (s *Store) Set(key, value []byte) { s.write(runs.Set, pebble.InternalKeyKindSet, key, value) }

// Append is part of [protocols.Writer]. Pebble's default merge concatenates.
func (s *Store) Append(key, more []byte) {
	s.write(runs.Append, pebble.InternalKeyKindMerge, key, more)
}

// Delete is part of [protocols.Writer].
func (s *Store) Delete(key []byte) { s.write(runs.Delete, pebble.InternalKeyKindDelete, key, nil) }

func (s *Store) write(inIndex runs.Kind, inPebble pebble.InternalKeyKind, key, value []byte) {
	if !s.isIndexed(tagOf(key)) {
		s.stage(inPebble, key, value)
		return
	}
	s.index.staged.Add(inIndex, key, value)
	s.index.stagedTags[key[0]] = true
	if s.index.staged.Size() >= maxStaged {
		s.sealRun()
	}
}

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
	s.reveal(tagOf(key), tagOf(key))
	return s.reader.Get(key)
}

// Scan is part of [protocols.Reader].
func (s *Store) Scan(from, to []byte, visit func(key, value []byte) bool) {
	if bytes.Compare(from, to) < 0 {
		s.reveal(tagOf(from), tagOf(to))
	}
	s.reader.Scan(from, to, visit)
}

// reveal makes the staged writes readable, if any has a tag from first to last.
func (s *Store) reveal(first, last byte) {
	if slices.Contains(s.index.stagedTags[first:int(last)+1], true) {
		s.sealRun()
	}
	if !slices.Contains(s.staged.tags[first:int(last)+1], true) {
		return
	}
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
		switch key, value := w.data[each.key:each.value], w.data[each.value:each.end]; each.kind {
		case pebble.InternalKeyKindSet:
			s.note(s.batch.Set(key, value, nil))
		case pebble.InternalKeyKindMerge:
			s.note(s.batch.Merge(key, value, nil))
		case pebble.InternalKeyKindRangeDelete:
			s.note(s.batch.DeleteRange(key, value, nil))
		default:
			s.note(s.batch.Delete(key, nil))
		}
	}
	*w = (staged{data: w.data[:0], writes: w.writes[:0]})
	if cap(w.data) > keptStaged {
		*w = staged{}
	}
}
