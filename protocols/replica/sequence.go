package replica

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// A Sequence is the state of the ordered ledgers: what comes of applying requests in an
// order that consensus has settled. It has a storage of its own, which a [Reader] can
// answer from.
type Sequence struct {
	state *state.State
	next  state.Place
}

// NewSequence returns the sequence that the storage holds.
func NewSequence(storage protocols.Writer) *Sequence {
	s := &Sequence{state: state.New(storage)}
	s.next = s.state.NextPlace()
	return s
}

// Err returns the first failure of the storage. Nothing may be saved after one.
func (s *Sequence) Err() error { return s.state.Err() }

// Apply appends the records of each request that has not been applied before. It
// returns the index of each request's first record, and how many records were new.
func (s *Sequence) Apply(requests []*protocols.Request) (firsts []uint64, appended int) {
	heads := map[protocols.Name]ledger.Head{}
	for _, r := range requests {
		held, applied := s.state.Settled(r.Digest)
		if !applied {
			head, known := heads[r.Name]
			if !known {
				head = s.state.Head(r.Object())
			}
			held = state.HeldAt(s.next, r)
			held.First = head.Length + 1
			s.state.SaveRequest(s.next, r)
			s.state.SaveSettled(r.Digest, held)
			heads[r.Name] = s.state.AppendEntries(head, s.next, r, 0, len(r.IDs))
			s.next, appended = s.next+1, appended+len(r.IDs)
		}
		firsts = append(firsts, held.First)
	}
	s.state.SaveNextPlace(s.next)
	return firsts, appended
}

// Applied returns the index that a request's first record was given, or 0 if it has
// not been applied.
func Applied(storage protocols.Reader, request protocols.Digest) (first uint64, err error) {
	view := state.NewView(storage)
	held, _ := view.Settled(request)
	return held.First, view.Err()
}

// AppliedBytes returns a request that has been applied.
func AppliedBytes(storage protocols.Reader, request protocols.Digest) ([]byte, error) {
	view := state.NewView(storage)
	held, _ := view.Settled(request)
	if r := view.Request(held, request); r != nil {
		return r.Bytes, nil
	}
	return nil, view.Err()
}
