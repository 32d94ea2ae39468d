// Package firm lets an add or an append finish in one round trip, and stay linearizable.
//
// A server that accepts a write firmly promises never to deny its records while the write may have finished. A client
// that has that promise from all n servers is done, although nothing is stored yet. So a read that meets a firm write
// waits, until the write is stored here or until f+1 members say, after the read began, that they have not accepted it
// firmly. One of those is correct, so the write had not finished. With a promise from only n−1, the last and f liars
// could say no to a write that had.
//
// The wait ends. If fewer than f+1 correct members say no, then f+1 have endorsed the write. That stores an add. An
// append is then seconded by every correct server, unless one holds another that the owner has signed for the same
// index. That one shows it, and the promise is void.
package firm

import (
	"cmp"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
)

const (
	// MaxRecords is the most records in a firm write.
	MaxRecords = 16
	// MaxWrites and maxPerKey bound the firm writes that are not stored. One that never is takes its room for good.
	// Past them, clients wait for "stored", so the broadcast cannot fall behind without bound.
	MaxWrites = 1024
	maxPerKey = 128
)

// A write is one that this server has accepted firmly.
type write struct {
	digest  protocols.Digest
	place   state.Place
	author  identity.PublicKey
	object  protocols.Object
	records []protocols.RecordID
	// run is nil for an add.
	run   *ledger.Run
	since protocols.Tick
	// over says that it is stored, or that its promise is void.
	over bool
	// denied has, for each member, the latest question to which it said no.
	denied []Number
}

// A Keeper holds one server's firm writes, and the reads that wait for them. It is not safe for concurrent use.
type Keeper struct {
	committee *identity.Committee
	state     *state.State
	now       protocols.Tick

	writes map[protocols.Digest]*write
	byKey  map[identity.PublicKey]int
	// byObject has them oldest first. A ledger's follow its head, and one another, with no gap.
	byObject map[protocols.Object][]*write
	// objects is what [Keeper.Objects] returns, or nil if that must be worked out again.
	objects map[protocols.Object]bool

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
		writes:   map[protocols.Digest]*write{},
		byKey:    map[identity.PublicKey]int{},
		byObject: map[protocols.Object][]*write{},
	}
	for _, place := range s.FirmWrites() {
		if request := s.RequestAt(place); request != nil {
			k.enter(request, place).since = 0
		}
	}
	for object, writes := range k.byObject {
		if object.Kind == protocols.KindAppend { // They may have reached the log in another order.
			slices.SortFunc(writes, func(a, b *write) int { return cmp.Compare(a.run.First(), b.run.First()) })
		}
	}
	return k
}

func (k *Keeper) enter(r *protocols.Request, place state.Place) *write {
	w := &write{digest: r.Digest, place: place, author: r.Author, object: r.Object(), records: r.IDs, since: k.now}
	if r.Kind == protocols.KindAppend {
		w.run = ledger.RunOf(r)
	}
	if k.byObject[w.object] == nil {
		k.objects = nil
	}
	k.writes[w.digest] = w
	k.byKey[w.author]++
	k.byObject[w.object] = append(k.byObject[w.object], w)
	return w
}

// Accept makes a write firm, if it may be. This server must have endorsed it, and not stored it.
func (k *Keeper) Accept(r *protocols.Request, place state.Place) (isFirm bool) {
	if k.Has(r.Digest) {
		return true
	}
	if len(r.IDs) > MaxRecords || len(k.writes) >= MaxWrites || k.byKey[r.Author] >= maxPerKey {
		return false
	}
	mayBeFirm := r.Kind == protocols.KindAdd || r.Kind == protocols.KindAppend && k.followsTip(r)
	if !mayBeFirm {
		return false
	}
	k.enter(r, place)
	k.state.SaveFirm(place)
	return true
}

// followsTip reports whether the entry before an append is the last that is stored or firm. Otherwise the append
// might wait for ever for one that too few have endorsed.
func (k *Keeper) followsTip(r *protocols.Request) bool {
	previous := ledger.Head{Length: r.First - 1, Hash: r.Previous}
	if chain := k.byObject[r.Object()]; len(chain) > 0 {
		return previous == chain[len(chain)-1].run.Head()
	}
	return previous == k.state.Head(r.Object())
}

// Has reports whether a write is firm, and not stored.
func (k *Keeper) Has(digest protocols.Digest) bool { return k.writes[digest] != nil }

// Stored takes note of any add that is stored.
func (k *Keeper) Stored(digest protocols.Digest) {
	if w := k.writes[digest]; w != nil {
		k.end(w.object, func(each *write) bool { return each == w })
	}
}

// Grown takes note of a ledger's new head.
func (k *Keeper) Grown(l protocols.Object, head ledger.Head) {
	k.end(l, func(w *write) bool { return w.run.Last() <= head.Length })
	if chain := k.byObject[l]; len(chain) > 0 && chain[0].run.Hash(head.Length) != head.Hash {
		k.void(l)
	}
}

// OnRival takes an append whose signature has been checked. If its owner has signed another that is firm here for one
// of its indexes, they may both be stuck for good.
func (k *Keeper) OnRival(r *protocols.Request) {
	if r.Kind != protocols.KindAppend {
		return
	}
	last := r.First + uint64(len(r.IDs)) - 1
	isRival := func(w *write) bool { return w.digest != r.Digest && w.run.First() <= last && r.First <= w.run.Last() }
	if slices.ContainsFunc(k.byObject[r.Object()], isRival) {
		k.void(r.Object())
	}
}

func (k *Keeper) void(l protocols.Object) { k.end(l, func(*write) bool { return true }) }

// end forgets some of an object's writes.
func (k *Keeper) end(object protocols.Object, isOver func(*write) bool) {
	writes := k.byObject[object]
	for _, w := range writes {
		if isOver(w) {
			k.forget(w)
		}
	}
	switch left := slices.DeleteFunc(writes, func(w *write) bool { return w.over }); {
	case len(left) > 0:
		k.byObject[object] = left
	case len(writes) > 0:
		delete(k.byObject, object)
		k.objects = nil
	}
}

func (k *Keeper) forget(w *write) {
	w.over = true
	delete(k.writes, w.digest)
	k.byKey[w.author]--
	if k.byKey[w.author] == 0 {
		delete(k.byKey, w.author)
	}
	k.state.DeleteFirm(w.place)
}

// Objects returns those that have a firm write. The result never changes, and any goroutine may read it.
func (k *Keeper) Objects() map[protocols.Object]bool {
	if k.objects == nil {
		k.objects = make(map[protocols.Object]bool, len(k.byObject))
		for object := range k.byObject {
			k.objects[object] = true
		}
	}
	return k.objects
}

// Tick advances time.
func (k *Keeper) Tick() { k.now++ }
