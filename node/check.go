package node

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/bdso-project/bdso/node/ordered"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/replica"
)

// ErrDamaged marks a store that is not as it was written.
var ErrDamaged = store.ErrDamaged

// A damageError matches [ErrDamaged], and keeps its own text.
type damageError struct{ error }

func (damageError) Is(target error) bool { return target == ErrDamaged }

// A Census counts what [Check] has gone through.
type Census = replica.Census

var checkChore = chore{"/bdso/admin/check/1.0.0", checkDisks}

// Check verifies a server's store from end to end, whether the server is running or not: the
// checksums of its files, the signatures on all that it has stored, every record against its ID, and
// every ledger's chain. It changes nothing. Damage is an error that wraps [ErrDamaged].
func Check(ctx context.Context, c Config) (census Census, _ error) {
	var out bytes.Buffer
	if err := checkChore.do(ctx, c, &out); err != nil {
		return census, err
	}
	err := json.Unmarshal(out.Bytes(), &census)
	return census, err
}

func checkDisks(d disks, out io.Writer) error {
	var total Census
	for i, s := range d.stores {
		census, err := checkStore(d, s, i > 0)
		if err != nil {
			return fmt.Errorf("data directory %s %w: %w", d.home.DataPath(), ErrDamaged, err)
		}
		total = Census{Requests: total.Requests + census.Requests, Batches: total.Batches + census.Batches, Records: total.Records + census.Records, Entries: total.Entries + census.Entries}
	}
	return json.NewEncoder(out).Encode(total)
}

func checkStore(d disks, s *store.Store, isOrdered bool) (Census, error) {
	if err := s.CheckFiles(); err != nil {
		return Census{}, err
	}
	view := s.View()
	defer view.Close()
	census, err := replica.Check(view, d.cluster.Committee())
	if err == nil && isOrdered {
		err = ordered.Check(view, d.cluster.Committee())
	}
	return census, err
}
