package rounds

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
)

// A Ranking orders the servers by how long each last kept the client waiting. Ties
// fall in an order of the client's own, which spreads many clients' load.
type Ranking struct {
	mu     sync.Mutex
	order  []identity.Member
	delays []time.Duration
}

// NewRanking returns one in which no server has been slow.
func NewRanking(committee *identity.Committee) *Ranking {
	r := &Ranking{order: slices.Collect(committee.All().Members()), delays: make([]time.Duration, committee.N())}
	rand.Shuffle(len(r.order), func(i, j int) { r.order[i], r.order[j] = r.order[j], r.order[i] })
	return r
}

// Best returns the servers, best first. The caller must not change the slice.
func (r *Ranking) Best() []identity.Member {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.order
}

// Delay returns what was last noted of a server.
func (r *Ranking) Delay(m identity.Member) time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.delays[m]
}

// Note takes how long a server has kept the client waiting.
func (r *Ranking) Note(m identity.Member, delay time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.delays[m] != delay {
		r.delays[m] = delay
		r.order = slices.SortedStableFunc(slices.Values(r.order), func(a, b identity.Member) int {
			return cmp.Compare(r.delays[a], r.delays[b])
		})
	}
}

// NoteAnswers puts the servers that were asked and did not finish behind the rest. If
// lenient, any word from a server counts as finishing.
func (r *Ranking) NoteAnswers(attempts []Attempt, lenient bool) {
	for m, a := range attempts {
		switch {
		case a.Finished || a.heard && lenient:
			r.Note(identity.Member(m), 0)
		case !a.SentAt.IsZero():
			r.Note(identity.Member(m), time.Second)
		}
	}
}
