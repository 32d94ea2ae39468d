package replica

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// A Sequence is the state of the ordered ledgers: what comes of applying requests in an
// order that consensus has settled. It has a storage of its own, which a [Reader] can
// answer from. Servers use an [Orderer], which also settles the order.
type Sequence struct{ state *state.State }

// NewSequence returns the sequence that the storage holds.
func NewSequence(storage protocols.Writer) *Sequence { return &Sequence{state.New(storage)} }

// Err returns the first failure of the storage. Nothing may be saved after one.
func (s *Sequence) Err() error { return s.state.Err() }

// Apply appends the records of each request that has not been applied before. It returns the
// index of each request's first record, and how many records were new. To save look-ups, the
// caller may name requests that it knows to be unapplied; each is struck off as it is applied.
func (s *Sequence) Apply(
	requests []*protocols.Request, unapplied map[protocols.Digest]struct{},
) (firsts []uint64, appended int) {
	isUnapplied := func(request protocols.Digest) bool {
		_, known := unapplied[request]
		return known
	}
	outcomes, appended := order.Ledgers{State: s.state, Unapplied: isUnapplied}.Apply(requests)
	firsts = make([]uint64, len(requests))
	for i, r := range requests {
		firsts[i] = outcomes[i].First
		delete(unapplied, r.Digest)
	}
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
