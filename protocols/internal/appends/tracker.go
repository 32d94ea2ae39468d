// Package appends applies the rule of single-writer ledgers to the appends that a server holds.
//
// Pending appends are in a [ledger.Book] for each ledger. Parked ones are on disk, and there is no end to how many
// an owner and a liar can put there. So they are only ever read a few at a time, within an allowance for each tick,
// to find those that complete the next entry's quorum. Only their owner's ledger waits for that.
package appends

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/pool"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// Config is what a [Tracker] is made from.
type Config struct {
	Committee *identity.Committee
	State     *state.State
	Pool      *pool.Pool
	// Allowance is the cost of the parked appends that may be read each tick.
	Allowance int
	// Unparked is told of each append that the tracker has made pending again.
	Unparked func(*pool.Entry)
	// Closed is told of each pending append that is stored, with no refusal, or that never can be.
	Closed func(protocols.Digest, *protocols.Refusal)
	// Grown is told of each new head.
	Grown func(protocols.Object, ledger.Head)
}

// A Tracker holds the books of the ledgers in use.
type Tracker struct {
	Config
	books map[protocols.Object]*book
	// changed lists the books that may have entries to store or runs to close.
	changed []*book
	// allowance is what is left of this tick's.
	allowance int
	slow      slowSearch
}

type book struct {
	*ledger.Book
	ledger protocols.Object
	head   ledger.Head
	// runs has the pending appends, in a map and in a list. The list may have closed ones too.
	runs   map[protocols.Digest]*ledger.Run
	listed []*ledger.Run
	// hasParked is false only if none of the ledger's appends is parked.
	hasParked bool
	// stale says that Book still has runs that have been parked.
	stale         bool
	used, changed bool
}

// Load returns the tracker of a pool that has just been loaded.
func Load(c Config) *Tracker {
	t := &Tracker{Config: c, books: map[protocols.Object]*book{}, allowance: c.Allowance}
	t.slow.waiting = true
	t.parkStrays()
	for _, e := range t.Pool.OldestFirst() {
		if e.Kind != protocols.KindAppend {
			continue
		}
		if request := t.Pool.Request(e); request != nil {
			t.add(e, ledger.RunOf(request))
		}
	}
	return t
}

// parkStrays parks the open appends that are not pending, of which data format 2 has some.
func (t *Tracker) parkStrays() {
	var strays []state.Open
	t.State.ScanOpen(func(_ protocols.Object, o state.Open) {
		if t.Pool.Pending(t.State.DigestAt(o.Place)) == nil {
			strays = append(strays, o)
		}
	})
	for _, o := range strays {
		e := t.Pool.Locate(t.State.DigestAt(o.Place))
		t.State.DeleteOpen(e.Object, o.Place)
		t.State.SaveParkedRun(e.Object, o)
		t.Pool.Park(e)
		t.Bind(e)
	}
}

// book returns a ledger's book, with no parked run in it.
func (t *Tracker) book(l protocols.Object) *book {
	b := t.books[l]
	if b == nil {
		b = &book{ledger: l, head: t.State.Head(l), runs: map[protocols.Digest]*ledger.Run{}, stale: true}
		b.hasParked = t.Pool.HasParked() && len(t.State.ParkedRuns(l, state.Open{}, protocols.MaxIndex, 1)) > 0
		t.books[l] = b
	}
	if b.stale {
		b.Book = ledger.NewBook(t.Committee, b.head, func(index uint64) protocols.Digest {
			return t.State.EntryHash(l, index)
		})
		// In any other order, each would shift all that follow it.
		slices.SortStableFunc(b.open(), func(x, y *ledger.Run) int { return cmp.Compare(x.First(), y.First()) })
		for _, run := range b.listed {
			b.Add(run)
		}
	}
	b.stale = false
	b.used = true
	return b
}

// open returns the pending runs.
func (b *book) open() []*ledger.Run {
	b.listed = slices.DeleteFunc(b.listed, func(run *ledger.Run) bool { return b.runs[run.Request] != run })
	return b.listed
}

func (t *Tracker) touch(b *book) {
	if !b.changed {
		b.changed = true
		t.changed = append(t.changed, b)
	}
}

func openOf(e *pool.Entry, run *ledger.Run) state.Open {
	return state.Open{Place: e.Place, First: run.First(), Last: run.Last()}
}

// Open takes an append that has just become pending.
func (t *Tracker) Open(e *pool.Entry, request *protocols.Request) {
	run := ledger.RunOf(request)
	t.add(e, run)
	t.State.SaveOpen(e.Object, openOf(e, run))
}

func (t *Tracker) add(e *pool.Entry, run *ledger.Run) {
	b := t.book(e.Object)
	run.Endorsers = e.Endorsers()
	b.runs[e.Digest] = run
	b.listed = append(b.listed, run)
	b.Add(run)
	t.touch(b)
}

// Park notes that a pending append is about to leave memory. It must follow [Tracker.Advance], with no new
// endorsement in between.
func (t *Tracker) Park(e *pool.Entry) {
	b := t.books[e.Object]
	run := b.runs[e.Digest]
	if e.Endorsed {
		t.bind(e.Object, run)
	}
	if e.Early && run.Covers(b.head.Length+1) { // The head has come to it since it was last looked at.
		t.searchLater(b)
	}
	t.State.DeleteOpen(e.Object, e.Place)
	t.State.SaveParkedRun(e.Object, openOf(e, run))
	delete(b.runs, e.Digest)
	b.hasParked = true
	b.stale = true
}

// Unpark makes an append that is held pending again.
func (t *Tracker) Unpark(e *pool.Entry, request *protocols.Request) {
	t.State.DeleteParkedRun(e.Object, state.Open{Place: e.Place, First: request.First})
	t.Pool.Unpark(e, request)
	t.Open(e, request)
	t.Unparked(e)
}

func (t *Tracker) unparkIfParked(e *pool.Entry) {
	if !e.Parked {
		return
	}
	if request := t.Pool.Request(e); request != nil {
		t.Unpark(e, request)
	}
}

// Count takes note that an append has a new endorser.
func (t *Tracker) Count(e *pool.Entry) {
	t.unparkIfParked(e)
	if e.IsPending() {
		b := t.books[e.Object]
		b.runs[e.Digest].Endorsers = e.Endorsers()
		t.touch(b)
	}
}

// Judge says whether an append, held or not, is stored; or else why it may not be endorsed, if it may not.
func (t *Tracker) Judge(request *protocols.Request) (stored bool, _ *protocols.Refusal) {
	b := t.book(request.Object())
	run := b.runs[request.Digest]
	if run == nil {
		run = ledger.RunOf(request)
	}
	verdict := b.Judge(run)
	if verdict == ledger.Fits && t.breaksBond(b, run) {
		verdict = ledger.Contested
	}
	return verdict == ledger.Stored, refusalFor(run, verdict)
}

// Objection returns why a pending append does not fit its book, or nil. Before it is endorsed, [Tracker.Contradiction]
// must be asked too.
func (t *Tracker) Objection(e *pool.Entry) *protocols.Refusal {
	b := t.book(e.Object)
	run := b.runs[e.Digest]
	return refusalFor(run, b.Judge(run))
}

// refusalFor says why a run that does not fit gets no endorsement.
func refusalFor(run *ledger.Run, verdict ledger.Verdict) *protocols.Refusal {
	switch verdict {
	case ledger.Early:
		return protocols.Refuse(protocols.NotYet, fmt.Sprintf("it does not have entry %d yet", run.First()-1))
	case ledger.Dead:
		const format = "the ledger already has another entry at or before index %d"
		return protocols.Refuse(protocols.Conflict, fmt.Sprintf(format, run.Last()))
	case ledger.Contested:
		const format = "this key has signed another entry at or before index %d"
		return protocols.Refuse(protocols.Conflict, fmt.Sprintf(format, run.Last()))
	}
	return nil
}

// Advance stores the entries that have their endorsements, and returns how many.
func (t *Tracker) Advance() (appended int) {
	for len(t.changed) > 0 {
		b := t.book(t.changed[0].ledger)
		t.changed = t.changed[1:]
		b.changed = false
		for segment, more := b.Next(); more; segment, more = b.Next() {
			appended += t.store(b, segment)
		}
		b.Close(func(run *ledger.Run, verdict ledger.Verdict) {
			e := t.Pool.Locate(run.Request)
			delete(b.runs, run.Request)
			t.State.DeleteOpen(b.ledger, e.Place)
			t.end(e, verdict)
			t.Closed(run.Request, refusalFor(run, verdict))
		})
		if b.hasParked {
			t.beginSearch(b)
		}
	}
	return appended
}

func (t *Tracker) store(b *book, segment ledger.Segment) (count int) {
	e := t.Pool.Locate(segment.Request)
	request := t.Pool.Request(e)
	if request == nil {
		return 0
	}
	count = int(segment.To + 1 - segment.From)
	b.head = t.State.AppendEntries(b.head, e.Place, request, int(segment.From-segment.First()), count)
	t.State.SaveHead(b.ledger, b.head)
	t.Grown(b.ledger, b.head)
	return count
}

func (t *Tracker) end(e *pool.Entry, verdict ledger.Verdict) {
	if verdict == ledger.Stored {
		t.Pool.Settle(e)
	} else {
		t.Pool.Abandon(e)
	}
}

// IsSettled reports whether every entry that has its endorsements is stored.
func (t *Tracker) IsSettled() bool { return len(t.changed) == 0 && !t.slow.waiting }

// Tick renews the allowance, goes on with a long search, and drops the books that are empty and idle.
func (t *Tracker) Tick() {
	t.allowance = min(t.allowance+t.Allowance, t.Allowance)
	t.continueSearch()
	maps.DeleteFunc(t.books, func(_ protocols.Object, b *book) bool {
		idle := !b.used && !b.changed && len(b.runs) == 0
		if b.stale || len(b.listed) > 2*len(b.runs) {
			b.open()
		}
		if b.stale {
			b.Book = nil
		}
		b.used = false
		return idle
	})
}
