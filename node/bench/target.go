package bench

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

// A System is what records are written to.
type System string

// The systems.
const (
	Set     System = "set"
	Ordered System = "ordered"
	Ledger  System = "ledger"
	// Server labels a figure of the whole server, for which nothing is written.
	Server System = "server"
)

// A target is a fresh set or ledger, and an account of what has been acknowledged in it.
type target struct {
	*bench
	system System
	name   string
	// ledger is nil for a set.
	ledger *client.Ledger
	acked  tally
}

// A tally stands for a collection of records, in constant memory.
type tally struct{ count, sum atomic.Uint64 }

func (t *tally) add(ids ...client.ID) {
	for _, id := range ids {
		t.sum.Add(binary.BigEndian.Uint64(id[:]))
	}
	t.count.Add(uint64(len(ids)))
}

func (b *bench) newTarget(system System) *target {
	b.names++
	t := &target{bench: b, system: system, name: fmt.Sprint(b.prefix, "-", b.names)}
	t.ledger = t.ledgerAt(b.client)
	return t
}

// ledgerAt returns the target as a client sees it, or nil if it is no ledger.
func (t *target) ledgerAt(c *client.Client) *client.Ledger {
	switch t.system {
	case Ordered:
		return c.OrderedLedger(t.name)
	case Ledger:
		return c.Ledger(t.name)
	default:
		return nil
	}
}

// record returns the record with a given number. It is random, so it does not compress.
func (b *bench) record(number int) []byte {
	source := rand.NewPCG(uint64(number), 0)
	record := make([]byte, 0, b.Size+8)
	for len(record) < b.Size {
		record = binary.LittleEndian.AppendUint64(record, source.Uint64())
	}
	return record[:b.Size]
}

func (t *target) sign(record []byte) (*client.Signed, error) {
	if t.ledger != nil {
		return t.ledger.SignAppend(record)
	}
	return t.client.SignAdd(t.name, record)
}

// write makes a default add or append, as a user would.
func (t *target) write(ctx context.Context, c *client.Client, record []byte) (client.ID, error) {
	ledger := t.ledgerAt(c)
	if ledger == nil {
		return c.Add(ctx, t.name, record)
	}
	_, err := ledger.Append(ctx, record)
	return client.IDOf(record), err
}

// awaitStored returns once a quorum has stored every write that was acknowledged. A default write may return sooner,
// when all servers have accepted it firmly, but a default read of the whole object waits for it at each server.
func (t *target) awaitStored(ctx context.Context) error {
	switch t.system {
	case Set:
		// The page after the highest ID is empty, so it costs next to nothing, and it waits as any page does.
		var highest client.ID
		for i := range highest {
			highest[i] = 0xff
		}
		for _, err := range t.client.IDs(ctx, t.name, client.After(highest)) {
			if err != nil {
				return err
			}
		}
		return nil
	case Ledger:
		_, err := t.ledger.Length(ctx)
		return err
	default: // An ordered ledger acknowledges only what is stored.
		return nil
	}
}

// load imports the records numbered from first up to end.
func (t *target) load(ctx context.Context, first, end int) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	records := make(chan []byte, max(1, (1<<20)/t.Size))
	go func() {
		defer close(records)
		for i := first; i < end && ctx.Err() == nil; i++ {
			select {
			case records <- t.record(i):
			case <-ctx.Done():
			}
		}
	}()
	done := func(ids []client.ID) error {
		t.acked.add(ids...)
		return ctx.Err()
	}
	if t.ledger != nil {
		return t.ledger.Import(ctx, records, func(_ uint64, ids []client.ID) error { return done(ids) })
	}
	return t.client.Import(ctx, t.name, records, done)
}

// readBack reads every record, which the client checks against its ID.
func (t *target) readBack(ctx context.Context, r *Result) error {
	var read tally
	began := time.Now()
	if t.ledger != nil {
		for entry, err := range t.ledger.Get(ctx, 1) {
			read.add(entry.ID)
			if err != nil {
				return err
			}
		}
	} else {
		for record, err := range t.client.Get(ctx, t.name) {
			read.add(record.ID)
			if err != nil {
				return err
			}
		}
	}
	if r.Work == "import" || r.Work == "scale" || r.Work == "catch-up" { // The rest write too few to time a read.
		r.ReadPerSecond = float64(read.count.Load()) / time.Since(began).Seconds()
	}
	if read.count.Load() != t.acked.count.Load() || read.sum.Load() != t.acked.sum.Load() {
		return fmt.Errorf("the %d records read back from %s are not the %d that were acknowledged", read.count.Load(),
			t.name, t.acked.count.Load())
	}
	return nil
}
