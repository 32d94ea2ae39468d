package replication

import (
	"context"
	"time"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

const (
	// readTimeout is for a loop that is stuck on its disk. The rules give up sooner.
	readTimeout = 8 * time.Second
	// longWait is how long a read waits before its client is told so.
	longWait = 100 * time.Millisecond
)

// FirmObjects returns the replica's, as of its last sync. So it has every object of which a client has been promised
// anything.
func (s *Service) FirmObjects() map[protocols.Object]bool { return *s.rules.firmObjects.Load() }

// AwaitRead waits until a read may be answered from the store, and reports whether that time has come.
// It calls isWaiting if that takes long.
func (s *Service) AwaitRead(scope replica.ReadScope, isWaiting func()) (isClear bool) {
	ctx, cancel := context.WithTimeout(s.config.Tasks.Context(), readTimeout)
	defer cancel()
	released := make(chan bool, 1)
	begin := func() { s.rules.BeginRead(scope, func(isClear bool) { released <- isClear }) }
	if err := s.loop.Do(ctx, begin); err != nil {
		return false
	}
	for notice := time.After(longWait); ; {
		select {
		case isClear = <-released:
			return isClear
		case <-notice:
			isWaiting()
		case <-ctx.Done():
			return false
		}
	}
}

// publishReads comes after the sync, so that a read sees what it has waited for; and before any reply leaves.
func (r *rules) publishReads(releases []func()) {
	r.firmObjects.Store(new(r.FirmObjects()))
	for _, release := range releases {
		release()
	}
}
