package store

import (
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bdso-project/bdso/node/store/internal/runs"
)

type snapshot struct {
	*pebble.Snapshot
	log      logState
	hasIndex bool
	runs     []*runs.Run
	files    []*indexFile
	users    atomic.Int32
}

// publish makes the present state, all of which is synced, the one that new views
// show.
func (s *Store) publish() {
	next := &snapshot{
		Snapshot: s.db.NewSnapshot(), log: s.log, hasIndex: s.hasIndex, runs: s.runs, files: s.index.files,
	}
	for _, f := range next.files {
		f.users.Add(1)
	}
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
	if snap.users.Add(-1) > 0 {
		return
	}
	for _, f := range snap.files {
		s.releaseFile(f)
	}
	if err := snap.Close(); err != nil {
		s.fail(err)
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
	snap := s.durable
	snap.users.Add(1)
	r := reader{source: snap.Snapshot, log: snap.log, hasIndex: snap.hasIndex, runs: snap.runs, err: s.Failure()}
	return &View{reader: r, store: s, snapshot: snap}
}

// Close releases the view.
func (v *View) Close() { v.store.release(v.snapshot) }
