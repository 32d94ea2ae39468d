// Package quota shares a bounded resource among clients, so that no one key can
// take all of it.
package quota

import (
	"sync"

	"github.com/bdso-project/bdso/identity"
)

// A Quota counts what is in use, by key. It is safe for concurrent use.
type Quota struct {
	perKey, total int

	mu    sync.Mutex
	used  int
	byKey map[identity.PublicKey]int
}

// New returns a quota with nothing in use.
func New(perKey, total int) *Quota {
	return &Quota{perKey: perKey, total: total, byKey: map[identity.PublicKey]int{}}
}

// Take reserves an amount if there is room. It never waits.
func (q *Quota) Take(key identity.PublicKey, amount int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.used+amount > q.total || q.byKey[key]+amount > q.perKey {
		return false
	}
	q.used += amount
	q.byKey[key] += amount
	return true
}

// Return gives back what was taken.
func (q *Quota) Return(key identity.PublicKey, amount int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.used -= amount
	q.byKey[key] -= amount
	if q.byKey[key] == 0 {
		delete(q.byKey, key)
	}
}
