package deal

import (
	"maps"
	"slices"
	"sync"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
)

// A server tells a learner of at most so many coordinators, with so many epochs in all.
const (
	maxToldTrails = 1024
	maxToldEpochs = 16 << 10
)

// A Trail is the hash of each of a cluster's epochs so far. The first is the cluster's ID.
type Trail []identity.ClusterID

// TrailOf returns the trail that ends at a committee.
func TrailOf(committee *identity.Committee) (t Trail) {
	for e := range committee.Epoch() + 1 {
		t = append(t, committee.At(e).Domain())
	}
	return t
}

// isKeptTo reports whether a committee is that of the trail's last epoch, or follows it.
func (t Trail) isKeptTo(committee *identity.Committee) bool {
	if len(t) == 0 {
		return true
	}
	own := committee.At(identity.Epoch(len(t) - 1))
	return own != nil && own.Domain() == t[len(t)-1]
}

// Coordinators is what a target knows of the clusters that bring it legs, and whose members have changed. It never
// goes back to an earlier epoch. It is safe for concurrent use.
type Coordinators struct {
	save   func(Trail) error
	mu     sync.Mutex
	trails map[identity.ClusterID]Trail
}

// NewCoordinators starts from the trails that save has kept. If save is nil, they are in memory only.
func NewCoordinators(kept []Trail, save func(Trail) error) *Coordinators {
	c := &Coordinators{trails: map[identity.ClusterID]Trail{}}
	for _, t := range kept {
		_ = c.learn(t) // Only saving fails.
	}
	c.save = save
	return c
}

func (c *Coordinators) trail(id identity.ClusterID) Trail {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.trails[id]
}

func (c *Coordinators) learn(t Trail) error {
	if len(t) < 2 {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.trails[t[0]]; len(t) <= len(known) || !slices.Equal(known, t[:len(known)]) {
		return nil
	}
	if c.save != nil {
		if err := c.save(t); err != nil {
			return err
		}
	}
	c.trails[t[0]] = t
	return nil
}

// Tell returns the trails, for a server that learns.
func (c *Coordinators) Tell() (told [][]byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	byID := func(a, b identity.ClusterID) int { return slices.Compare(a[:], b[:]) }
	epochs := 0
	for _, id := range slices.SortedFunc(maps.Keys(c.trails), byID) {
		epochs += len(c.trails[id])
		if len(told) == maxToldTrails || epochs > maxToldEpochs {
			break
		}
		told = append(told, protocols.JoinHashes(c.trails[id]))
	}
	return told
}

// Hearsay has who has told a learner of each epoch of each coordinator.
type Hearsay map[sighting]identity.MemberSet

type sighting struct {
	cluster, hash identity.ClusterID
	epoch         int
}

// Hear takes what [Coordinators.Tell] has returned on a member.
func (h Hearsay) Hear(from identity.Member, told [][]byte) error {
	var trails []Trail
	epochs := 0
	for _, data := range told {
		t, err := protocols.SplitHashes[identity.ClusterID](data, lineage.MaxEpochs+1)
		epochs += len(t)
		if err != nil || epochs > maxToldEpochs || len(trails) == maxToldTrails {
			return protocols.ErrWrongReply
		}
		trails = append(trails, t)
	}
	for _, t := range trails {
		for epoch, hash := range t {
			s := sighting{t[0], hash, epoch}
			h[s] = h[s].With(from)
		}
	}
	return nil
}

// Inherit learns each trail as far as f+1 members have told it.
func (c *Coordinators) Inherit(h Hearsay, members *identity.Committee) error {
	vouched := map[identity.ClusterID]map[int]identity.ClusterID{}
	for s, by := range h {
		if by.Len() < members.OneCorrect() {
			continue
		}
		if vouched[s.cluster] == nil {
			vouched[s.cluster] = map[int]identity.ClusterID{}
		}
		vouched[s.cluster][s.epoch] = s.hash
	}
	for _, hashes := range vouched {
		var t Trail
		for hash, found := hashes[0]; found; hash, found = hashes[len(t)] {
			t = append(t, hash)
		}
		if err := c.learn(t); err != nil {
			return err
		}
	}
	return nil
}
