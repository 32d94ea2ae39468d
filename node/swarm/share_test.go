package swarm

import (
	"context"
	"errors"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/node/client"
)

func TestOneCallerGivingUpDoesNotFailTheAddsThatShareItsRequest(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil).run("s1")
	texts := numbered("record", 200)
	impatient, giveUp := context.WithCancel(t.Context())
	var kept, dropped errgroup.Group
	for _, text := range texts {
		kept.Go(func() error {
			_, err := f.client.Add(t.Context(), "s", []byte(text))
			return err
		})
		dropped.Go(func() error {
			if _, err := f.client.Add(impatient, "s", []byte(text)); !errors.Is(err, context.Canceled) {
				return errors.Join(errors.New("an add was not cancelled"), err)
			}
			return nil
		})
	}
	giveUp()
	check(t, dropped.Wait())
	f.run("s2", "s3")
	check(t, kept.Wait())
	f.expectSet("s", texts)
}

func TestASignedAppendLandsOnceHoweverOftenItIsSent(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run()
	write, err := f.client.OrderedLedger("l").SignAppend([]byte("once"))
	check(t, err)
	for range 3 {
		if index, err := write.Send(t.Context()); err != nil || index != 1 {
			t.Fatalf("index %d: %v", index, err)
		}
	}
	if _, err := f.client.Ledger("l").SignAppend(nil); !errors.Is(err, client.ErrInvalid) {
		t.Fatalf("a single-writer entry was signed ahead: %v", err)
	}
}

func TestConcurrentAppendsShareRequestsAndEachLearnsItsOwnIndex(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4, Ordered: true}, nil).run("s1") // Nothing ends until the others start.
	ledger := f.client.OrderedLedger("l")
	texts := numbered("entry", 300)
	indexes := make([]uint64, len(texts))
	var appends errgroup.Group
	for i, text := range texts {
		appends.Go(func() (err error) {
			indexes[i], err = ledger.Append(t.Context(), []byte(text))
			return err
		})
	}
	f.run("s2", "s3", "s4")
	check(t, appends.Wait())
	stored := map[uint64]string{}
	for entry, err := range ledger.Get(t.Context(), 1) {
		check(t, err)
		stored[entry.Index] = string(entry.Data)
	}
	for i, text := range texts {
		if stored[indexes[i]] != text || len(stored) != len(texts) {
			t.Fatalf("%q was given index %d, which has %q, of %d entries", text, indexes[i], stored[indexes[i]],
				len(stored))
		}
	}
}

func TestEveryAddThatRunsOutOfTimeGetsAClusterError(t *testing.T) {
	t.Parallel()
	f := lay(t, Layout{Servers: 4}, nil).run("s1")
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	var adds errgroup.Group
	for _, text := range numbered("record", 50) {
		adds.Go(func() error {
			_, err := f.client.Add(ctx, "s", []byte(text))
			if _, typed := errors.AsType[*client.ClusterError](err); !typed || !errors.Is(err, client.ErrNoQuorum) ||
				!errors.Is(err, context.DeadlineExceeded) {
				return errors.Join(errors.New("an add ended otherwise"), err)
			}
			return nil
		})
	}
	check(t, adds.Wait())
}
