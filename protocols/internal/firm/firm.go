// Package firm lets an add finish in one round trip, and stay linearizable.
//
// A server that accepts an add firmly promises never to deny its records while the add may have finished. A client
// that has that promise from all n servers is done, although nothing is stored yet. So a read that meets a firm add
// waits, until the add is stored here or until f+1 members say, after the read began, that they have not accepted it
// firmly. One of those is correct, so the add had not finished.
//
// The wait ends. If fewer than f+1 correct members say no, then f+1 have endorsed the add, and it will be stored.
// With a promise from only n−1, the last and f liars could say no to an add that had finished.
package firm

import (
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

const (
	// MaxRecords is the most records in a firm add.
	MaxRecords = 16
	// maxPerKey and MaxAdds bound the firm adds that are not stored. One that never is takes its room for good.
	// Past them, clients wait for "stored", so the broadcast cannot fall behind without bound.
	maxPerKey = 32
	MaxAdds   = 1024

	// askPause is how often a question is asked again, as it or its answers may have been lost.
	askPause protocols.Tick = protocols.TicksPerSecond / 4
	// patience is how long a read waits before its client is told to ask again.
	patience protocols.Tick = 5 * protocols.TicksPerSecond
)

// A Number says when something began. Reads and questions are numbered in one series.
type Number uint64

// An add is one that this server has accepted firmly.
type add struct {
	digest  protocols.Digest
	author  identity.PublicKey
	set     protocols.Name
	records []protocols.RecordID
	since   protocols.Tick
	stored  bool
	// denied has, for each member, the latest question to which it said no.
	denied []Number
}

// A Scope is what a read is about. With no set, that is the names of all. With no records, it is the whole set.
type Scope struct {
	Set     protocols.Name
	Records []protocols.RecordID
}

func (s Scope) meets(a *add) bool {
	isAsked := func(id protocols.RecordID) bool { return slices.Contains(s.Records, id) }
	// A long list of records is taken for the whole set, which only makes the read wait for more.
	return s.Set == "" || s.Set == a.set &&
		(len(s.Records) == 0 || len(s.Records) > MaxRecords || slices.ContainsFunc(a.records, isAsked))
}

// A read is one that waits.
type read struct {
	number Number
	since  protocols.Tick
	awaits []*add
}

// A Release ends a read's wait. If it is not clear, the read must be refused for now.
type Release struct {
	Read  Number
	Clear bool
}

// A Question asks the other members which of some adds they have not accepted firmly.
type Question struct {
	Number Number
	Adds   []protocols.Digest
}

// A Keeper holds one server's firm adds, and the reads that wait for them. It is not safe for concurrent use.
type Keeper struct {
	committee *identity.Committee
	state     *state.State
	now       protocols.Tick

	adds  map[protocols.Digest]*add
	byKey map[identity.PublicKey]int
	// sets is what [Keeper.Sets] returns, or nil if that must be worked out again.
	sets map[protocols.Name]bool

	reads []*read
	// last is the latest number, asked that of the latest question, and askedAt its time.
	last, asked Number
	askedAt     protocols.Tick
}

// Load returns the keeper whose state is in the storage. Numbers begin at first, which must be random: an answer to a
// question from before a restart must not pass for a new one.
func Load(committee *identity.Committee, s *state.State, first Number) *Keeper {
	k := &Keeper{
		committee: committee, state: s, last: first, now: askPause,
		adds: map[protocols.Digest]*add{}, byKey: map[identity.PublicKey]int{},
	}
	for _, place := range s.FirmAdds() {
		if request := s.RequestAt(place); request != nil {
			k.enter(request).since = 0
		}
	}
	return k
}

func (k *Keeper) enter(r *protocols.Request) *add {
	a := &add{digest: r.Digest, author: r.Author, set: r.Name, records: r.IDs, since: k.now}
	k.adds[r.Digest] = a
	k.byKey[r.Author]++
	k.sets = nil
	return a
}

// Accept makes an add firm, if there is room. This server must have endorsed it, and not stored it.
func (k *Keeper) Accept(r *protocols.Request, place state.Place) (isFirm bool) {
	if k.Has(r.Digest) {
		return true
	}
	if len(r.IDs) > MaxRecords || len(k.adds) >= MaxAdds || k.byKey[r.Author] >= maxPerKey {
		return false
	}
	k.enter(r)
	k.state.SaveFirm(place)
	return true
}

// Has reports whether an add is firm, and not stored.
func (k *Keeper) Has(digest protocols.Digest) bool { return k.adds[digest] != nil }

// Stored takes note of any request that is stored.
func (k *Keeper) Stored(digest protocols.Digest, place state.Place) {
	a := k.adds[digest]
	if a == nil {
		return
	}
	a.stored = true
	delete(k.adds, digest)
	k.byKey[a.author]--
	if k.byKey[a.author] == 0 {
		delete(k.byKey, a.author)
	}
	k.sets = nil
	k.state.DeleteFirm(place)
}

// Sets returns those that have a firm add. The result never changes, and any goroutine may read it.
func (k *Keeper) Sets() map[protocols.Name]bool {
	if k.sets == nil {
		k.sets = map[protocols.Name]bool{}
		for _, a := range k.adds {
			k.sets[a.set] = true
		}
	}
	return k.sets
}

// Begin makes a read wait for the firm adds that it meets. Later ones had not finished when it began.
func (k *Keeper) Begin(scope Scope) Number {
	k.last++
	awaits := slices.DeleteFunc(slices.Collect(maps.Values(k.adds)), func(a *add) bool { return !scope.meets(a) })
	k.reads = append(k.reads, &read{number: k.last, since: k.now, awaits: awaits})
	return k.last
}

// OnDenial takes a member's answer to a question.
func (k *Keeper) OnDenial(from identity.Member, answer Question) {
	if answer.Number > k.last { // It is from before a restart. One that is too low frees no read anyway.
		return
	}
	for _, digest := range answer.Adds {
		a := k.adds[digest]
		if a == nil {
			continue
		}
		if a.denied == nil {
			a.denied = make([]Number, k.committee.N())
		}
		a.denied[from] = max(a.denied[from], answer.Number)
	}
}

// isClear reports whether a read need no longer wait for an add.
func (k *Keeper) isClear(r *read, a *add) bool {
	deniers := 0
	for _, question := range a.denied {
		if question > r.number {
			deniers++
		}
	}
	return a.stored || deniers >= k.committee.OneCorrect()
}

// Tick advances time.
func (k *Keeper) Tick() { k.now++ }

// Releases returns the reads whose wait is over.
func (k *Keeper) Releases() (releases []Release) {
	k.reads = slices.DeleteFunc(k.reads, func(r *read) bool {
		for len(r.awaits) > 0 && k.isClear(r, r.awaits[0]) {
			r.awaits = r.awaits[1:]
		}
		isOver := len(r.awaits) == 0 || k.now-r.since >= patience
		if isOver {
			releases = append(releases, Release{Read: r.number, Clear: len(r.awaits) == 0})
		}
		return isOver
	})
	return releases
}

// Ask returns a question about the adds that reads wait for, if one is due. It passes over those that have only just
// been accepted, which are about to be stored. It asks once a tick at most, however many reads there are.
func (k *Keeper) Ask() (q Question, isDue bool) {
	if len(k.reads) == 0 || k.askedAt == k.now {
		return q, false
	}
	hasNewRead := k.reads[len(k.reads)-1].number > k.asked
	if !hasNewRead && k.now-k.askedAt < askPause {
		return q, false
	}
	awaited := map[protocols.Digest]bool{}
	for _, r := range k.reads {
		for _, a := range r.awaits {
			if !a.stored && k.now-a.since > 1 {
				awaited[a.digest] = true
			}
		}
	}
	k.askedAt = k.now
	if len(awaited) == 0 {
		return q, false
	}
	k.last++
	k.asked = k.last
	inOrder := func(a, b protocols.Digest) int { return slices.Compare(a[:], b[:]) }
	return Question{Number: k.asked, Adds: slices.SortedFunc(maps.Keys(awaited), inOrder)}, true
}
