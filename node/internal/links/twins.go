package links

import (
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
)

// twinMemory is how long a sign of two processes with one key counts. Each redials within a second of losing its
// streams to the other.
const twinMemory = 10 * time.Second

// twins notices two processes that run with one key. A restart also brings a new process, but the old one never
// greets again.
type twins struct {
	latest, replaced transport.Process
	// seen is when a replaced process of the member last greeted, and told when the member said so of this server.
	seen, told time.Time
}

// greeted takes a member's greeting, and reports whether it has a twin.
func (t *twins) greeted(by transport.Process) bool {
	if by != t.latest {
		if by == t.replaced && by != 0 {
			t.seen = time.Now()
		}
		t.replaced = t.latest
		t.latest = by
	}
	return time.Since(t.seen) < twinMemory
}

// Twinned returns the members for which two processes greet. That includes this server if f+1 others say so.
func (s *Service) Twinned() (twinned identity.MemberSet) {
	var tellers identity.MemberSet
	for member := range s.me.Others().Members() {
		l := s.links[member]
		l.mu.Lock()
		if time.Since(l.twins.seen) < twinMemory {
			twinned = twinned.With(member)
		}
		if time.Since(l.twins.told) < twinMemory {
			tellers = tellers.With(member)
		}
		l.mu.Unlock()
	}
	if tellers.Len() >= s.me.Committee().OneCorrect() {
		return twinned.With(s.me.Self)
	}
	return twinned
}
