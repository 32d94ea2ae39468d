package journal

import (
	"cmp"
	"context"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
)

var key = identity.KeyFromSeed([32]byte{1})

func open(ctx context.Context, dir string) (*Journal, error) {
	s := &Set{Dir: dir, Owner: key.Public()}
	return s.Open(ctx, "diary", func() {})
}

func mustOpen(t *testing.T, dir string) *Journal {
	t.Helper()
	j, err := open(t.Context(), dir)
	if err != nil {
		t.Fatal(err)
	}
	return j
}

// fill saves one request for each of some entries, and returns the head after them.
func fill(t *testing.T, j *Journal, entries int) (head ledger.Head) {
	t.Helper()
	for range entries {
		h := protocols.Header{Kind: protocols.KindAppend, Name: "diary", First: head.Length + 1, Previous: head.Hash}
		r, err := protocols.SignRequest(key, identity.ClusterID{}, h, [][]byte{[]byte("entry")})
		if err := cmp.Or(err, j.Save(r)); err != nil {
			t.Fatal(err)
		}
		head = ledger.RunOf(r.Request()).Head()
	}
	return head
}

func TestAJournalKeepsOnlyTheLedgersOwnEndOnceSettled(t *testing.T) {
	for lostItsPlace, want := range map[bool]int{false: 1, true: 0} {
		dir := t.TempDir()
		j := mustOpen(t, dir)
		end := fill(t, j, 3)
		j.Release()

		j = mustOpen(t, dir)
		if len(j.Requests()) != 3 || j.Reach() != 3 {
			t.Fatalf("it came back with %d requests, up to entry %d", len(j.Requests()), j.Reach())
		}
		if lostItsPlace {
			end.Hash[0]++
		}
		if err := j.Settle(end); err != nil {
			t.Fatal(err)
		}
		j.Release()

		j = mustOpen(t, dir)
		if len(j.Requests()) != want {
			t.Errorf("it has %d requests, want %d", len(j.Requests()), want)
		}
		j.Release()
	}
}

func TestOwnersTakeTurns(t *testing.T) {
	dir := t.TempDir()
	defer mustOpen(t, dir).Release()
	ctx, cancel := context.WithTimeout(t.Context(), 3*lockPoll)
	defer cancel()
	if _, err := open(ctx, dir); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a second owner got %v", err)
	}
}

func TestADamagedRequestIsNamedAndNeverPassedOver(t *testing.T) {
	dir := t.TempDir()
	j := mustOpen(t, dir)
	fill(t, j, 1)
	path := j.path(j.Requests()[0].Request())
	j.Release()
	if err := os.Truncate(path, 10); err != nil {
		t.Fatal(err)
	}
	if _, err := open(t.Context(), dir); err == nil || !strings.Contains(err.Error(), path) {
		t.Errorf("got %v", err)
	}
}
