package ordered

import (
	"sync/atomic"
	"time"

	"github.com/bdso-project/bdso/protocols/replica"
)

// staleAfter is how long the loop, which ticks, may go without finishing a turn.
const staleAfter = 5 * time.Second

type stampedHealth struct {
	replica.OrderHealth
	at time.Time
}

// A healthBoard is where the loop leaves its health for others to read.
type healthBoard struct{ atomic.Pointer[stampedHealth] }

func (b *healthBoard) publish(health replica.OrderHealth) {
	b.Store(&stampedHealth{health, time.Now()})
}

// Health returns how ordering stands, as of the last sync. It never waits for the loop, which may be
// the very thing that is stuck.
func (s *Service) Health() replica.OrderHealth {
	latest := s.health.Load()
	health := latest.OrderHealth
	if time.Since(latest.at) > staleAfter {
		health.Problem = "ordering is stalled: it is waiting for its disk"
		health.Ready = false
	}
	return health
}

// Height returns how many decisions this server has stored.
func (s *Service) Height() uint64 { return s.health.Load().Height }

// Leading reports whether this server takes itself for the leader.
func (s *Service) Leading() bool { return s.health.Load().Leading }
