package order

import (
	"cmp"
	"fmt"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
)

// Check verifies that every stored decision has a certificate, and continues the history before it.
func Check(storage protocols.Reader, committee *identity.Committee) error {
	a := newArchive(storage)
	var history protocols.Digest
	for height, last := tendermint.Height(1), a.storedHeight(); height <= last && a.err() == nil; height++ {
		stored, _ := a.decisionAt(height)
		d, err := verifyDecision(deciders(committee, height), stored)
		if err != nil {
			return cmp.Or(a.err(), fmt.Errorf("decision %d: %w", height, err))
		}
		follows := d.Height == height && (d.smartBFT || d.History == history)
		history = nextHistory(history, a.storedForm(height).GetPayload())
		if !follows || a.hasHistory(height) && a.historyAt(height) != history {
			return fmt.Errorf("decision %d does not follow those before it", height)
		}
	}
	return a.err()
}
