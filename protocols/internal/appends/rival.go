package appends

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// Rival returns another open append for one of the indexes of an append that is next to its ledger's head, or nil.
// It also says how many it looked at.
func (t *Tracker) Rival(request *protocols.Request) (_ *protocols.Request, looked int) {
	b := t.book(request.Object())
	run := ledger.RunOf(request)
	if !run.Covers(b.head.Length + 1) {
		return nil, 1
	}
	for _, other := range b.open() {
		looked++
		if other.Request != run.Request && other.First() <= run.Last() && other.Last() > b.head.Length {
			return t.State.Request(t.Pool.Locate(other.Request).Held, other.Request), looked
		}
	}
	// Those at or before the head come first in this list, but only until the search has closed them.
	for _, other := range t.State.ParkedRuns(b.ledger, state.Open{}, run.Last(), scanStep) {
		looked++
		if other.Last > b.head.Length && t.State.DigestAt(other.Place) != run.Request {
			return t.State.RequestAt(other.Place), looked
		}
	}
	return nil, looked
}
