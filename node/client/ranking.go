package client

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
)

// A ranking orders the servers by how long each last kept the client waiting. Ties
// fall in an order of the client's own, which spreads many clients' load.
type ranking struct {
	mu     sync.Mutex
	order  []identity.Member
	delays []time.Duration
}

func newRanking(committee *identity.Committee) *ranking {
	r := &ranking{order: slices.Collect(committee.All().Members()), delays: make([]time.Duration, committee.N())}
	rand.Shuffle(len(r.order), func(i, j int) { r.order[i], r.order[j] = r.order[j], r.order[i] })
	return r
}

// best returns the servers, best first. The caller must not change the slice.
func (r *ranking) best() []identity.Member {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.order
}

func (r *ranking) delay(m identity.Member) time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.delays[m]
}

func (r *ranking) note(m identity.Member, delay time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.delays[m] != delay {
		r.delays[m] = delay
		r.order = slices.SortedStableFunc(slices.Values(r.order), func(a, b identity.Member) int { return cmp.Compare(r.delays[a], r.delays[b]) })
	}
}

// noteAnswers puts the servers that were asked and did not finish behind the rest. If
// lenient, any word from a server counts as finishing.
func (r *ranking) noteAnswers(attempts []attempt, lenient bool) {
	for m, a := range attempts {
		switch {
		case a.finished || a.heard && lenient:
			r.note(identity.Member(m), 0)
		case !a.sentAt.IsZero():
			r.note(identity.Member(m), time.Second)
		}
	}
}
