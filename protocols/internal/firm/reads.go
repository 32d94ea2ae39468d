package firm

import (
	"cmp"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

const (
	// askPause is how often a question is asked again, as it or its answers may have been lost.
	askPause protocols.Tick = protocols.TicksPerSecond / 4
	// patience is how long a read waits before it must begin again.
	patience protocols.Tick = 5 * protocols.TicksPerSecond
)

// A Number says when something began. Reads and questions are numbered in one series.
type Number uint64

// A Scope is what a read is about. With no object, that is all of them. With no records, it is the whole object.
type Scope struct {
	Object  protocols.Object
	Records []protocols.RecordID
}

func (s Scope) meets(w *write) bool {
	if s.Object == (protocols.Object{}) {
		return true
	}
	isAsked := func(id protocols.RecordID) bool { return slices.Contains(s.Records, id) }
	// A long list of records is taken for the whole set, which only makes the read wait for more.
	isWhole := len(s.Records) == 0 || len(s.Records) > MaxRecords
	return s.Object == w.object && (isWhole || slices.ContainsFunc(w.records, isAsked))
}

// A read is one that waits.
type read struct {
	number  Number
	since   protocols.Tick
	awaits  []*write
	release func(isClear bool)
}

// A Question asks the other members which of some writes they have not accepted firmly.
type Question struct {
	Number Number
	Writes []protocols.Digest
}

// Begin makes a read wait for the firm writes that it meets. Later ones had not finished when it began.
// [Keeper.Release] calls release once. If the read is not clear then, it must be refused for now.
func (k *Keeper) Begin(scope Scope, release func(isClear bool)) {
	k.last++
	awaits := slices.DeleteFunc(slices.Collect(maps.Values(k.writes)), func(w *write) bool { return !scope.meets(w) })
	slices.SortFunc(awaits, func(a, b *write) int { return cmp.Compare(a.place, b.place) })
	k.reads = append(k.reads, &read{number: k.last, since: k.now, awaits: awaits, release: release})
}

// HasReads reports whether any read is waiting.
func (k *Keeper) HasReads() bool { return len(k.reads) > 0 }

// OnDenial takes a member's answer to a question.
func (k *Keeper) OnDenial(from identity.Member, answer Question) {
	if answer.Number > k.last { // It is from before a restart. One that is too low frees no read anyway.
		return
	}
	for _, digest := range answer.Writes {
		w := k.writes[digest]
		if w == nil {
			continue
		}
		if w.denied == nil {
			w.denied = make([]Number, k.committee.N())
		}
		w.denied[from] = max(w.denied[from], answer.Number)
	}
}

// decider returns the write whose denial shows that one has not finished. For an append that is the first of its
// ledger's: all that have accepted a later one firmly hold that one firmly too, or have stored it.
func (k *Keeper) decider(w *write) *write {
	if w.run == nil {
		return w
	}
	return k.byObject[w.object][0]
}

// isClear reports whether a read need no longer wait for a write.
func (k *Keeper) isClear(r *read, w *write) bool {
	if w.over {
		return true
	}
	deniers := 0
	for _, question := range k.decider(w).denied {
		if question > r.number {
			deniers++
		}
	}
	return deniers >= k.committee.OneCorrect()
}

// Release ends the waits that are over.
func (k *Keeper) Release() {
	k.reads = slices.DeleteFunc(k.reads, func(r *read) bool {
		for len(r.awaits) > 0 && k.isClear(r, r.awaits[0]) {
			r.awaits = r.awaits[1:]
		}
		isOver := len(r.awaits) == 0 || k.now-r.since >= patience
		if isOver {
			r.release(len(r.awaits) == 0)
		}
		return isOver
	})
}

// Ask returns a question about the writes that reads wait for, if one is due. It passes over those that have only just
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
		for _, w := range r.awaits {
			if !w.over && k.now-w.since > 1 {
				awaited[k.decider(w).digest] = true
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
	return Question{Number: k.asked, Writes: slices.SortedFunc(maps.Keys(awaited), inOrder)}, true
}
