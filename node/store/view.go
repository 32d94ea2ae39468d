package store

import (
	"bytes"
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

// Every key lies between these. None is empty.
var startOfKeys, endOfKeys = []byte{0}, []byte{0xff}

// reader makes a [protocols.Reader] of a Pebble batch or snapshot.
type reader struct {
	source pebble.Reader
	filter *filter
	log    logState
	err    error
}

func (r *reader) note(err error) {
	if r.err == nil {
		r.err = err
	}
}

// Err is part of [protocols.Reader].
func (r *reader) Err() error { return r.err }

// Get is part of [protocols.Reader].
func (r *reader) Get(key []byte) ([]byte, bool) {
	if r.filter.excludes(key) {
		return nil, false
	}
	value, closer, err := r.source.Get(key)
	if err != nil {
		if !errors.Is(err, pebble.ErrNotFound) {
			r.note(err)
		}
		return nil, false
	}
	value = bytes.Clone(value)
	r.note(closer.Close())
	return value, true
}

// Scan is part of [protocols.Reader].
func (r *reader) Scan(from, to []byte, visit func(key, value []byte) bool) {
	if bytes.Compare(from, to) >= 0 {
		return
	}
	it, err := r.source.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		r.note(err)
		return
	}
	r.walk(it, it.First(), visit)
	r.note(it.Close())
}

func (r *reader) walk(it *pebble.Iterator, more bool, visit func(key, value []byte) bool) {
	for ; more; more = it.Next() {
		value, err := it.ValueAndErr()
		r.note(err)
		if err != nil || !visit(it.Key(), value) {
			break
		}
	}
	r.note(it.Error())
}

type snapshot struct {
	*pebble.Snapshot
	log   logState
	users atomic.Int32
}

// publish makes the present state, all of which is synced, the one that new views
// show.
func (s *Store) publish() {
	next := &snapshot{Snapshot: s.db.NewSnapshot(), log: s.log}
	next.users.Store(1)
	s.mu.Lock()
	previous := s.durable
	s.durable = next
	s.mu.Unlock()
	if previous != nil {
		s.release(previous)
	}
}

func (s *Store) release(snap *snapshot) {
	if snap.users.Add(-1) == 0 {
		if err := snap.Close(); err != nil {
			s.fail(err)
		}
	}
}

// A View is a [protocols.Reader] of the store as of one commit, for one goroutine.
type View struct {
	reader
	store    *Store
	snapshot *snapshot
	// Opening an iterator costs more than moving one, so a view that reads much keeps its own:
	// one for Get, and those that no Scan is using.
	gets    int
	pointer *pebble.Iterator
	idle    []*pebble.Iterator
}

// fewGets is how many look-ups are cheaper without an iterator.
const fewGets = 4

func (v *View) iterator() *pebble.Iterator {
	it, err := v.source.NewIter(nil)
	v.note(err)
	return it
}

// Get is part of [protocols.Reader]. It is fastest for keys that are there, in ascending order: after a
// few it no longer asks the filter.
func (v *View) Get(key []byte) ([]byte, bool) {
	v.gets++
	if v.gets == fewGets {
		v.pointer = v.iterator()
	}
	if v.pointer == nil {
		return v.reader.Get(key)
	}
	if !v.pointer.SeekGE(key) || !bytes.Equal(v.pointer.Key(), key) {
		v.note(v.pointer.Error())
		return nil, false
	}
	value, err := v.pointer.ValueAndErr()
	v.note(err)
	return bytes.Clone(value), err == nil
}

// Scan is part of [protocols.Reader].
func (v *View) Scan(from, to []byte, visit func(key, value []byte) bool) {
	var it *pebble.Iterator
	if n := len(v.idle); n > 0 {
		it = v.idle[n-1]
		v.idle = v.idle[:n-1]
	} else {
		it = v.iterator()
	}
	if it == nil {
		return
	}
	if bytes.Compare(from, to) < 0 {
		it.SetBounds(from, to)
		v.walk(it, it.SeekGE(from), visit)
	}
	v.idle = append(v.idle, it)
}

// View returns the state as of the last commit. It never waits for a commit.
func (s *Store) View() *View {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.durable.users.Add(1)
	return &View{
		reader: reader{source: s.durable.Snapshot, filter: s.filter, log: s.durable.log, err: s.Failure()}, store: s,
		snapshot: s.durable,
	}
}

// Close releases the view.
func (v *View) Close() {
	for _, it := range append(v.idle, v.pointer) {
		if it != nil {
			_ = it.Close() // It repeats an error that was noted when it arose.
		}
	}
	v.store.release(v.snapshot)
}
