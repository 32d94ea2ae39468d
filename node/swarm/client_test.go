package swarm

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

func TestRecordsOfEverySizeComeBackExactly(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	var records [][]byte
	for _, size := range []int{
		0, 1, 3999, 4000, 4001, 700_000, client.MaxRecordSize, 5, client.MaxRecordSize - 1, 300_000,
	} {
		records = append(records, bytes.Repeat([]byte{0, 0xff, byte(size), '\n', 7}, size/5+1)[:size])
	}
	ids, err := f.client.AddMany(t.Context(), "sizes", records)
	check(t, err)
	for i, id := range ids {
		if r, err := f.client.Fetch(t.Context(), "sizes", id); err != nil || !bytes.Equal(r.Data, records[i]) {
			t.Errorf("the record of %d bytes came back with %d: %v", len(records[i]), len(r.Data), err)
		}
	}
	if got := f.get("sizes"); len(got) != len(records) {
		t.Errorf("got %d records, want %d", len(got), len(records))
	}
}

func TestGetPagesInIDOrderAndCanBeLeftEarly(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	texts := numbered("r", 10_000)
	f.add("big", slices.Concat(texts, texts[:100])...)
	var ids []client.ID
	for id, err := range f.client.IDs(t.Context(), "big") {
		check(t, err)
		ids = append(ids, id)
	}
	if len(ids) != len(texts) || !slices.IsSortedFunc(ids, func(a, b client.ID) int {
		return bytes.Compare(a[:], b[:])
	}) {
		t.Fatalf("got %d IDs, want %d in order", len(ids), len(texts))
	}
	for record, err := range f.client.Get(t.Context(), "big") {
		check(t, err)
		if record.ID != ids[0] {
			t.Error("Get and IDs start differently")
		}
		break
	}
	f.expectSet("big", texts)
	f.expectSet("bi", nil)
}

func TestOneClientServesManyGoroutinesAndEveryWait(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	texts := numbered("r", 120)
	waits := []client.WriteOption{client.WaitVisible(), client.WaitStored(), client.WaitAccepted()}
	var adders sync.WaitGroup
	for i, text := range texts {
		adders.Go(func() {
			if id, err := f.client.Add(t.Context(), "s", []byte(text), waits[i%3]); err != nil ||
				id != client.IDOf([]byte(text)) {
				t.Errorf("add %d: %v, %v", i, id, err)
			}
		})
	}
	adders.Wait()
	eventually(t, "all records to show", func() bool { return len(f.get("s", client.Eventual())) == len(texts) })
	for _, s := range f.cluster.Servers() {
		f.awaitHolds(s.Name, "s", len(texts))
	}
}

func TestAnImportFromASlowSourceIsNotHeldBack(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	records := make(chan []byte, 1)
	left := numbered("r", 5)
	records <- []byte(left[0])
	check(t, f.client.Import(t.Context(), "s", records, func([]client.ID) error {
		// The next record comes only once this one is done.
		left = left[1:]
		if len(left) == 0 {
			close(records)
		} else {
			records <- []byte(left[0])
		}
		return nil
	}))
	f.expectSet("s", numbered("r", 5))
}

func TestErrorsAreTyped(t *testing.T) {
	t.Parallel()
	f := start(t, 4, nil)
	ctx := t.Context()
	huge := make([]byte, client.MaxRecordSize+1)
	expect := func(what string, err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", what, err, want)
		}
	}
	_, err := f.client.Add(ctx, "Bad Name", nil)
	expect("a bad name", err, client.ErrInvalid)
	_, err = f.client.Add(ctx, "s", huge)
	expect("a large record", err, client.ErrInvalid)
	_, err = f.client.AddMany(ctx, "s", [][]byte{{1}, huge})
	expect("a large record among others", err, client.ErrInvalid)
	_, err = f.client.Fetch(ctx, "s", client.IDOf([]byte{1}))
	expect("a missing record", err, client.ErrNotFound)

	check(t, errors.Join(f.Stop("s2"), f.Stop("s3")))
	short, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	defer cancel()
	_, err = f.client.Has(short, "s", client.ID{})
	expect("a deadline", err, client.ErrNoQuorum)
	expect("a deadline", err, context.DeadlineExceeded)
	if !strings.Contains(err.Error(), "s2 (") || !strings.Contains(err.Error(), "s3 (") {
		t.Errorf("%q does not name both servers", err)
	}
	cancelled, cancel := context.WithCancel(ctx)
	time.AfterFunc(10*time.Millisecond, cancel)
	_, err = f.client.AddMany(cancelled, "s", [][]byte{{1}})
	expect("a cancelled call", err, context.Canceled)
	time.AfterFunc(10*time.Millisecond, func() { _ = f.client.Close() })
	_, err = f.client.Add(ctx, "s", nil)
	expect("a closed client", err, client.ErrClosed)
}

func TestClustersThatTolerateNoFaultWork(t *testing.T) {
	t.Parallel()
	for n := 1; n <= 3; n++ {
		f := start(t, n, nil)
		f.add("s", "x", "y")
		f.expectSet("s", []string{"x", "y"})
	}
}
