// Package books applies the rule of single-writer ledgers to the appends that a server holds.
//
// Pending appends are in a [ledger.Book] for each ledger. Parked ones are on disk, and there is no end to how many
// an owner and a liar can put there. So they are only ever read a few at a time, within an allowance for each tick,
// to find those that complete the next entry's quorum. Only their owner's ledger waits for that.
package books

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

// Config is what a [Shelf] is made from.
type Config struct {
	Committee *identity.Committee
	State     *state.State
	Pool      *pool.Pool
	// Allowance is the cost of the parked appends that may be read each tick.
	Allowance int
	// Unparked is told of each append that the shelf has made pending again.
	Unparked func(*pool.Entry)
	// Closed is told of each pending append that is stored, with no refusal, or that never can be.
	Closed func(protocols.Digest, *protocols.Refusal)
}

// A Shelf holds the books of the ledgers in use.
type Shelf struct {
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

// Load returns the shelf of a pool that has just been loaded.
func Load(c Config) *Shelf {
	s := &Shelf{Config: c, books: map[protocols.Object]*book{}, allowance: c.Allowance}
	s.slow.waiting = true
	s.parkStrays()
	for _, e := range s.Pool.OldestFirst() {
		if e.Kind != protocols.KindAppend {
			continue
		}
		if request := s.Pool.Request(e); request != nil {
			s.add(e, ledger.RunOf(request))
		}
	}
	return s
}

// parkStrays parks the open appends that are not pending, of which data format 2 has some.
func (s *Shelf) parkStrays() {
	var strays []state.Open
	s.State.ScanOpen(func(_ protocols.Object, o state.Open) {
		if s.Pool.Pending(s.State.DigestAt(o.Place)) == nil {
			strays = append(strays, o)
		}
	})
	for _, o := range strays {
		e := s.Pool.Locate(s.State.DigestAt(o.Place))
		s.State.DeleteOpen(e.Object, o.Place)
		s.State.SaveParkedRun(e.Object, o)
		s.Pool.Park(e)
		s.Bind(e)
	}
}

// book returns a ledger's book, with no parked run in it.
func (s *Shelf) book(l protocols.Object) *book {
	b := s.books[l]
	if b == nil {
		b = &book{ledger: l, head: s.State.Head(l), runs: map[protocols.Digest]*ledger.Run{}, stale: true}
		b.hasParked = s.Pool.HasParked() && len(s.State.ParkedRuns(l, state.Open{}, protocols.MaxIndex, 1)) > 0
		s.books[l] = b
	}
	if b.stale {
		b.Book = ledger.NewBook(s.Committee, b.head, func(index uint64) protocols.Digest { return s.State.EntryHash(l, index) })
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

func (s *Shelf) touch(b *book) {
	if !b.changed {
		b.changed = true
		s.changed = append(s.changed, b)
	}
}

func openOf(e *pool.Entry, run *ledger.Run) state.Open {
	return state.Open{Place: e.Place, First: run.First(), Last: run.Last()}
}

// Open takes an append that has just become pending.
func (s *Shelf) Open(e *pool.Entry, request *protocols.Request) {
	run := ledger.RunOf(request)
	s.add(e, run)
	s.State.SaveOpen(e.Object, openOf(e, run))
}

func (s *Shelf) add(e *pool.Entry, run *ledger.Run) {
	b := s.book(e.Object)
	run.Endorsers = e.Endorsers()
	b.runs[e.Digest] = run
	b.listed = append(b.listed, run)
	b.Add(run)
	s.touch(b)
}

// Park notes that a pending append is about to leave memory. It must follow [Shelf.Advance], with no new
// endorsement in between.
func (s *Shelf) Park(e *pool.Entry) {
	b := s.books[e.Object]
	run := b.runs[e.Digest]
	if e.Endorsed {
		s.bind(e.Object, run)
	}
	if e.Early && run.Covers(b.head.Length+1) { // The head has come to it since it was last looked at.
		s.searchLater(b)
	}
	s.State.DeleteOpen(e.Object, e.Place)
	s.State.SaveParkedRun(e.Object, openOf(e, run))
	delete(b.runs, e.Digest)
	b.hasParked = true
	b.stale = true
}

// Unpark makes an append that is held pending again.
func (s *Shelf) Unpark(e *pool.Entry, request *protocols.Request) {
	s.State.DeleteParkedRun(e.Object, state.Open{Place: e.Place, First: request.First})
	s.Pool.Unpark(e, request)
	s.Open(e, request)
	s.Unparked(e)
}

func (s *Shelf) unparkIfParked(e *pool.Entry) {
	if !e.Parked {
		return
	}
	if request := s.Pool.Request(e); request != nil {
		s.Unpark(e, request)
	}
}

// Count takes note that an append has a new endorser.
func (s *Shelf) Count(e *pool.Entry) {
	s.unparkIfParked(e)
	if e.IsPending() {
		b := s.books[e.Object]
		b.runs[e.Digest].Endorsers = e.Endorsers()
		s.touch(b)
	}
}

// Judge says whether an append, held or not, is stored; or else why it may not be endorsed, if it may not.
func (s *Shelf) Judge(request *protocols.Request) (stored bool, _ *protocols.Refusal) {
	b := s.book(request.Object())
	run := b.runs[request.Digest]
	if run == nil {
		run = ledger.RunOf(request)
	}
	verdict := b.Judge(run)
	if verdict == ledger.Fits && s.breaksBond(b, run) {
		verdict = ledger.Contested
	}
	return verdict == ledger.Stored, refusalFor(run, verdict)
}

// Objection returns why a pending append does not fit its book, or nil. Before it is endorsed, [Shelf.Contradiction]
// must be asked too.
func (s *Shelf) Objection(e *pool.Entry) *protocols.Refusal {
	b := s.book(e.Object)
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
func (s *Shelf) Advance() (appended int) {
	for len(s.changed) > 0 {
		b := s.book(s.changed[0].ledger)
		s.changed = s.changed[1:]
		b.changed = false
		for segment, more := b.Next(); more; segment, more = b.Next() {
			appended += s.store(b, segment)
		}
		b.Close(func(run *ledger.Run, verdict ledger.Verdict) {
			e := s.Pool.Locate(run.Request)
			delete(b.runs, run.Request)
			s.State.DeleteOpen(b.ledger, e.Place)
			s.end(e, verdict)
			s.Closed(run.Request, refusalFor(run, verdict))
		})
		if b.hasParked {
			s.beginSearch(b)
		}
	}
	return appended
}

func (s *Shelf) store(b *book, segment ledger.Segment) (count int) {
	e := s.Pool.Locate(segment.Request)
	request := s.Pool.Request(e)
	if request == nil {
		return 0
	}
	count = int(segment.To + 1 - segment.From)
	b.head = s.State.AppendEntries(b.head, e.Place, request, int(segment.From-segment.First()), count)
	s.State.SaveHead(b.ledger, b.head)
	return count
}

func (s *Shelf) end(e *pool.Entry, verdict ledger.Verdict) {
	if verdict == ledger.Stored {
		s.Pool.Settle(e)
	} else {
		s.Pool.Abandon(e)
	}
}

// Tick renews the allowance, goes on with a long search, and drops the books that are empty and idle.
func (s *Shelf) Tick() {
	s.allowance = min(s.allowance+s.Allowance, s.Allowance)
	s.continueSearch()
	maps.DeleteFunc(s.books, func(_ protocols.Object, b *book) bool {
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
