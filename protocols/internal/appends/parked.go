package appends

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/pool"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
)

const (
	// scanStep is how many parked appends one look at the storage lists.
	scanStep = 64
	// slowShare is the part of the allowance that one search may take at once. A search that needs more goes on
	// in later ticks, with as much each time.
	slowShare = 4
)

// scan reads a ledger's parked appends past a cursor, up to those that start at an index, until visit returns
// false or the allowance is spent. It reports whether it came to the end.
func (t *Tracker) scan(l protocols.Object, cursor *state.Open, index uint64, allowance *int,
	visit func(*pool.Entry, *ledger.Run) bool,
) (finished bool) {
	for {
		some := t.State.ParkedRuns(l, *cursor, index, scanStep)
		for _, o := range some {
			if *allowance <= 0 {
				return false
			}
			request := t.State.RequestAt(o.Place)
			if request == nil {
				return false
			}
			*cursor = o
			*allowance -= request.Cost()
			e := t.Pool.Locate(request.Digest)
			run := ledger.RunOf(request)
			run.Endorsers = e.Endorsers()
			if !visit(e, run) {
				return false
			}
		}
		if len(some) < scanStep {
			return true
		}
	}
}

// A search looks for an entry that follows a head and has Q endorsers, among pending and parked runs together.
//
// A liar can endorse any number of rivals, so the search counts only the entries that are the first that it sees
// from some member. Those include each correct member's only one. A second pass picks up what the first passed over.
type search struct {
	ledger protocols.Object
	head   ledger.Head
	cursor state.Open
	heard  identity.MemberSet
	counts map[protocols.Digest]*count
	// skipped says that some run was passed over, and secondPass that it is being made up for.
	skipped, secondPass bool
	winner              *count
}

// A count is the endorsers of an entry, and the requests in which they have endorsed it.
type count struct {
	endorsers identity.MemberSet
	requests  []protocols.Digest
}

// A slowSearch takes the ledgers whose search was too long to finish at once, one after another.
type slowSearch struct {
	*search
	last protocols.Object
	// waiting is false only if no ledger waits for it. again says that its ledger has changed since it began.
	waiting, again bool
	allowance      int
}

func (t *Tracker) newSearch(b *book) *search {
	q := &search{ledger: b.ledger, head: b.head, counts: map[protocols.Digest]*count{}}
	for _, run := range b.open() {
		q.note(t.Committee, run)
	}
	return q
}

func (q *search) note(committee *identity.Committee, run *ledger.Run) {
	next := q.head.Length + 1
	if run.Endorsers == 0 || !run.Covers(next) || run.Hash(q.head.Length) != q.head.Hash {
		return
	}
	c := q.counts[run.Hash(next)]
	if c == nil && run.Endorsers&^q.heard == 0 {
		q.skipped = true
		return
	}
	if c == nil {
		c = new(count)
		q.counts[run.Hash(next)] = c
	}
	if run.Endorsers&^c.endorsers != 0 {
		c.endorsers |= run.Endorsers
		c.requests = append(c.requests, run.Request)
	}
	q.heard |= run.Endorsers
	if c.endorsers.Len() >= committee.Quorum() {
		q.winner = c
	}
}

// pursue goes on with a search, and reports whether it is over. It closes the parked runs that are stored or
// dead, and unparks those that came early and those that make a quorum.
func (t *Tracker) pursue(q *search, allowance *int) (over bool) {
	b := t.book(q.ledger)
	visit := func(e *pool.Entry, run *ledger.Run) bool {
		if verdict := b.Judge(run); verdict == ledger.Stored || verdict == ledger.Dead {
			t.State.DeleteParkedRun(q.ledger, openOf(e, run))
			t.end(e, verdict)
			return true
		}
		q.note(t.Committee, run)
		if e.Early {
			t.unparkIfParked(e) // It could not be endorsed then, and may be now.
		}
		return q.winner == nil
	}
	over = t.scan(q.ledger, &q.cursor, q.head.Length+1, allowance, visit)
	if over && q.skipped && !q.secondPass {
		q.secondPass = true
		q.cursor = state.Open{}
		for _, run := range b.open() {
			q.note(t.Committee, run)
		}
		return t.pursue(q, allowance)
	}
	if q.winner == nil {
		return over
	}
	for _, request := range q.winner.requests {
		t.unparkIfParked(t.Pool.Locate(request))
	}
	return true
}

// beginSearch is for a book that has changed.
func (t *Tracker) beginSearch(b *book) {
	share := min(t.allowance, t.Allowance/slowShare)
	left := share
	over := t.pursue(t.newSearch(b), &left)
	t.allowance -= share - left
	if !over {
		t.searchLater(b)
	}
}

func (t *Tracker) searchLater(b *book) {
	t.State.SaveSearch(b.ledger)
	t.slow.waiting = true
	t.slow.again = t.slow.again || t.slow.search != nil && t.slow.ledger == b.ledger
}

func (t *Tracker) continueSearch() {
	slow := &t.slow
	slow.allowance = min(slow.allowance+t.Allowance/slowShare, t.Allowance/slowShare)
	for slow.waiting && slow.allowance > 0 {
		if slow.search == nil {
			slow.last, slow.waiting = t.State.NextSearch(slow.last)
			if !slow.waiting {
				return
			}
			slow.search = t.newSearch(t.book(slow.last))
			slow.again = false
			slow.allowance -= protocols.RequestOverhead
		}
		finished := t.pursue(slow.search, &slow.allowance)
		if !finished {
			return
		}
		if !slow.again {
			t.State.DeleteSearch(slow.ledger)
		}
		slow.search = nil
	}
}
