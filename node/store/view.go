package store

import (
	"bytes"
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

// reader makes a [protocols.Reader] of a Pebble batch or snapshot.
type reader struct {
	source pebble.Reader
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
	for more := it.First(); more; more = it.Next() {
		value, err := it.ValueAndErr()
		if r.note(err); err != nil || !visit(it.Key(), value) {
			break
		}
	}
	r.note(it.Close())
}

type snapshot struct {
	*pebble.Snapshot
	users atomic.Int32
}

// publish makes the present state, all of which is synced, the one that new views
// show.
func (s *Store) publish() {
	next := &snapshot{Snapshot: s.db.NewSnapshot()}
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
}

// View returns the state as of the last commit. It never waits for a commit.
func (s *Store) View() *View {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.durable.users.Add(1)
	return &View{reader: reader{source: s.durable.Snapshot, err: s.Failure()}, store: s, snapshot: s.durable}
}

// Close releases the view.
func (v *View) Close() { v.store.release(v.snapshot) }
