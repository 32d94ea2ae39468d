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
)

// A target is a fresh set or ledger, and an account of what has been acknowledged in it.
type target struct {
	*bench
	name string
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
	t := &target{bench: b, name: fmt.Sprint(b.prefix, "-", b.names)}
	t.ledger = map[System]*client.Ledger{
		Ordered: b.client.OrderedLedger(t.name), Ledger: b.client.Ledger(t.name),
	}[system]
	return t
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
