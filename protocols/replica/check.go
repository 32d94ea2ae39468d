package replica

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// A Census counts what [Check] has gone through.
type Census = state.Census

// Check verifies the storage of a [Replica] or a [Sequence] from end to end: the signatures on all
// that is stored, every record against its ID, and every ledger's chain.
func Check(storage protocols.Reader, committee *identity.Committee) (Census, error) {
	view := state.NewView(storage)
	if view.Epoch() > committee.Epoch() {
		return Census{}, errLaterStorage(view.Epoch())
	}
	census := view.Check(committee)
	return census, view.Err()
}

// CheckLog is the quick part of [Check] that covers the storage's log, which has no checksums.
func CheckLog(storage protocols.Reader) error {
	view := state.NewView(storage)
	view.ScanLog(func(state.Place, *protocols.Request) {})
	return view.Err()
}
