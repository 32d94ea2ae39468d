package replication

import (
	"context"
	"time"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// readTimeout is for a loop that is stuck on its disk. The rules give up sooner.
const readTimeout = 8 * time.Second

// FirmSets returns the replica's, as of its last sync. So it has every set of which a client has been promised
// anything.
func (s *Service) FirmSets() map[protocols.Name]bool { return *s.rules.firmSets.Load() }

// AwaitRead waits until a read may be answered from the store, and reports whether that time has come.
func (s *Service) AwaitRead(scope replica.ReadScope) (isClear bool) {
	ctx, cancel := context.WithTimeout(s.config.Tasks.Context(), readTimeout)
	defer cancel()
	released := make(chan bool, 1)
	if err := s.loop.Do(ctx, func() { s.rules.reads[s.rules.BeginRead(scope)] = released }); err != nil {
		return false
	}
	select {
	case isClear = <-released:
		return isClear
	case <-ctx.Done():
		return false
	}
}

// publishReads comes after the sync, so that a read sees what it has waited for; and before any reply leaves.
func (r *rules) publishReads(releases []replica.ReadRelease) {
	r.firmSets.Store(new(r.FirmSets()))
	for _, release := range releases {
		r.reads[release.Read] <- release.Clear
		delete(r.reads, release.Read)
	}
}
