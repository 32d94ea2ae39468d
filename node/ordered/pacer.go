package ordered

import (
	"slices"
	"sync"
	"time"

	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"

	"github.com/bdso-project/bdso/identity"
)

// SmartBFT drops a message that is more than one proposal ahead of it, or that arrives
// while it is switching views, and nobody sends it again. Under load, a server that had
// once fallen behind would never take part again, and the next failure would stall the
// ledgers. So a pacer keeps one member's recent messages, passes each on when SmartBFT is
// ready for it, and passes them on again if SmartBFT is making no progress.
type pacer struct {
	*Service
	from identity.Member
	wake chan struct{}

	mu    sync.Mutex
	queue []*paced
	bytes int
	// sequence is the proposal that SmartBFT is working on, and replays how many times the
	// messages have been passed on again since it last moved.
	sequence uint64
	replays  int
	replayAt time.Time
}

type paced struct {
	*bftpb.Message
	size int
	// sequence is zero for a message of a view change, which is passed on at once, and once.
	view, sequence uint64
	passed         bool
}

func (p *pacer) signal() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

func newPaced(m *bftpb.Message, size int) *paced {
	view, sequence := positionOf(m)
	return &paced{Message: m, size: size, view: view, sequence: sequence}
}

// add never waits. The oldest messages make room.
func (p *pacer) add(m *paced) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.queue) > 0 && (len(p.queue) >= maxPaced || p.bytes+m.size > maxPacedBytes) {
		p.bytes -= p.queue[0].size
		p.queue = slices.Delete(p.queue, 0, 1)
	}
	if n := len(p.queue); n == 0 || p.queue[n-1].sequence < p.sequence || p.queue[n-1].view != m.view {
		p.restartClock()
	}
	p.queue, p.bytes = append(p.queue, m), p.bytes+m.size
	p.signal()
}

func (p *pacer) restartClock() { p.replays, p.replayAt = 0, time.Now().Add(replayPause) }

// moved tells the pacers that SmartBFT is about to work on a proposal, perhaps afresh.
func (s *Service) moved(sequence uint64) {
	for _, p := range s.pacers {
		p.mu.Lock()
		p.sequence = max(p.sequence, sequence)
		p.restartClock()
		p.mu.Unlock()
		p.signal()
	}
}

func (p *pacer) run() {
	timer := time.NewTimer(replayPause)
	defer timer.Stop()
	for {
		wait := heightPeriod
		if e := p.engine.Load(); e != nil {
			var due []*bftpb.Message
			due, wait = p.due()
			for _, m := range due {
				e.bft.HandleMessage(idOf(p.from), m)
			}
		}
		timer.Reset(wait)
		select {
		case <-p.wake:
		case <-timer.C:
		case <-p.ctx.Done():
			return
		}
	}
}

// due returns the messages to pass on now, and how long it is until there may be more.
func (p *pacer) due() (due []*bftpb.Message, wait time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var view uint64
	p.queue = slices.DeleteFunc(p.queue, func(m *paced) bool {
		if view = max(view, m.view); !m.passed || m.sequence >= max(p.sequence, 1) {
			return false
		}
		p.bytes -= m.size
		return true
	})
	// Replays are few, as SmartBFT takes any message of the leader's for a sign of life.
	replay := p.replays < maxReplays && !time.Now().Before(p.replayAt)
	if replay {
		p.replays++
		p.replayAt = time.Now().Add(replayPause << p.replays)
	}
	for _, m := range p.queue {
		// Once it has long been stuck, it gets all, and so finds out that it must sync.
		if ready := m.sequence <= p.sequence+1; ready && replay && m.view == view || !m.passed && (ready || p.replays == maxReplays) {
			m.passed, due = true, append(due, m.Message)
		}
	}
	if len(p.queue) == 0 || p.replays == maxReplays {
		return due, time.Hour
	}
	return due, time.Until(p.replayAt)
}
