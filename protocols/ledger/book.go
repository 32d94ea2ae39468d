package ledger

import (
	"cmp"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Verdict is where a run stands in a ledger.
type Verdict uint8

const (
	// Fits means that the run may be endorsed: it continues the one line of entries
	// that this server knows of.
	Fits Verdict = iota
	// Stored means that each of those very entries is stored.
	Stored
	// Early means that the entry that the run chains to is not known yet.
	Early
	// Dead means that the run disagrees with a stored entry.
	Dead
	// Contested means that the run disagrees with an entry that is not stored, or lies
	// past an index for which the owner has signed two.
	Contested
)

// A Book is one server's view of one single-writer ledger: its head, and the open
// runs, which are those that the server holds and that are neither stored nor dead.
//
// A server endorses only an open run that fits. Open runs are on its disk, so it never
// endorses two entries that could both follow the same one, restarts included.
type Book struct {
	committee *identity.Committee
	head      Head
	// stored returns the hash of a stored entry.
	stored func(index uint64) protocols.Digest
	// open is in the order of first indexes.
	open []*Run

	// line holds the hashes that follow the head, as far as the open runs lead and
	// agree. forked says that they disagree about the next one.
	line          []protocols.Digest
	forked, stale bool
}

// NewBook returns the book of a ledger with no open runs.
func NewBook(committee *identity.Committee, head Head, stored func(index uint64) protocols.Digest) *Book {
	return &Book{committee: committee, head: head, stored: stored}
}

// Add opens a run that is not open yet.
func (b *Book) Add(r *Run) {
	at := b.startingFrom(r.first + 1)
	b.open = slices.Insert(b.open, at, r)
	if at == len(b.open)-1 && !b.stale {
		b.follow(r)
	} else {
		b.stale = true
	}
}

// startingFrom returns the position of the first open run that starts at or past an index.
func (b *Book) startingFrom(index uint64) int {
	at, _ := slices.BinarySearchFunc(b.open, index, func(r *Run, index uint64) int {
		return cmp.Compare(r.first, index)
	})
	return at
}

func (b *Book) reach() uint64 { return b.head.Length + uint64(len(b.line)) }

// hash returns the hash of an entry that is stored or on the line.
func (b *Book) hash(index uint64) protocols.Digest {
	switch {
	case index > b.head.Length:
		return b.line[index-b.head.Length-1]
	case index == b.head.Length:
		return b.head.Hash
	case index == 0:
		return protocols.Digest{}
	}
	return b.stored(index)
}

// follow extends the line with a run, or cuts it where the run forks from it. A run
// that does not start on the line has no say.
func (b *Book) follow(r *Run) {
	start := max(r.first-1, b.head.Length)
	if start > b.reach() || start >= r.Last() || r.Hash(start) != b.hash(start) {
		return
	}
	for index := start + 1; index <= r.Last(); index++ {
		switch {
		case index > b.reach() && b.forked:
			return
		case index > b.reach():
			b.line = append(b.line, r.Hash(index))
		case r.Hash(index) != b.hash(index):
			b.line = b.line[:index-b.head.Length-1]
			b.forked = true
			return
		}
	}
}

// Judge says where a run stands, whether it is open or not. Since each hash covers all
// entries before it, one comparison settles a whole overlap.
func (b *Book) Judge(r *Run) Verdict {
	if verdict, final := b.against(r); final {
		return verdict
	}
	if b.stale {
		b.line = b.line[:0]
		b.forked = false
		b.stale = false
		for _, open := range b.open {
			b.follow(open)
		}
	}
	switch shared := min(r.Last(), b.reach()); {
	case b.forked && r.Last() > b.reach():
		return Contested
	case r.first-1 > b.reach():
		return Early
	case r.Hash(shared) != b.hash(shared) || b.hasRivalPastTheLine(r):
		return Contested
	}
	return Fits
}

// hasRivalPastTheLine compares a run with the open runs that start past the line. The server may have endorsed
// one of them while it still had the run that led there.
func (b *Book) hasRivalPastTheLine(r *Run) bool {
	for _, other := range b.open[b.startingFrom(b.reach()+2):] {
		if other.first > r.Last() {
			break
		}
		shared := min(other.Last(), r.Last())
		if other.Hash(other.first-1) == r.Hash(other.first-1) && other.Hash(shared) != r.Hash(shared) {
			return true
		}
	}
	return false
}

// against compares a run with the stored entries.
func (b *Book) against(r *Run) (verdict Verdict, final bool) {
	if shared := min(r.Last(), b.head.Length); shared >= r.first-1 && r.Hash(shared) != b.hash(shared) {
		return Dead, true
	}
	return Stored, r.Last() <= b.head.Length
}

// A Segment is entries of one run that are to be stored.
type Segment struct {
	*Run
	From, To uint64
}

// Next returns the entries that follow the head and have Q endorsements, if any, and
// moves the head past them. The caller stores them.
//
// Endorsements count per entry, however requests group the entries. Two groups of Q
// share a correct server, so at most one successor of any entry gets Q.
func (b *Book) Next() (Segment, bool) {
	from := b.head.Length + 1
	candidates := map[protocols.Digest][]*Run{}
	endorsers := map[protocols.Digest]identity.MemberSet{}
	for _, r := range b.open {
		if r.first > from {
			break
		}
		if r.Endorsers == 0 || !r.extends(b.head) {
			continue
		}
		hash := r.Hash(from)
		candidates[hash] = append(candidates[hash], r)
		endorsers[hash] |= r.Endorsers
		if endorsers[hash].Len() >= b.committee.Quorum() {
			to := agreeUntil(candidates[hash], from)
			b.head = Head{to, r.Hash(to)}
			b.stale = true
			return Segment{r, from, to}, true
		}
	}
	return Segment{}, false
}

// agreeUntil returns the last index that all the runs cover and agree on.
func agreeUntil(runs []*Run, index uint64) uint64 {
	for ; ; index++ {
		for _, r := range runs {
			if index == r.Last() || r.Hash(index+1) != runs[0].Hash(index+1) {
				return index
			}
		}
	}
}

// Close removes the open runs that are stored or dead, and passes each to closed.
func (b *Book) Close(closed func(*Run, Verdict)) {
	b.open = slices.DeleteFunc(b.open, func(r *Run) bool {
		verdict, final := b.against(r)
		if final {
			closed(r, verdict)
		}
		return final
	})
}
