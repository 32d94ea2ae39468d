package bench

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/node/client"
)

type work struct {
	name       string
	records    int
	ownCluster bool
	run        func(b *bench, ctx context.Context, records int) error
}

var works = []work{
	{name: "latency", records: 200, run: (*bench).latency},
	{name: "signed", records: 50_000, run: (*bench).signed},
	{name: "shared", records: 100_000, run: (*bench).shared},
	{name: "import", records: 200_000, run: (*bench).imports},
	{name: "load", records: 30_000, run: (*bench).load},
	{name: "deals", records: 1000, ownCluster: true, run: (*bench).deals},
	{name: "pause", ownCluster: true, run: (*bench).pause},
	{name: "catch-up", records: 1_000_000, ownCluster: true, run: (*bench).catchUp},
	{name: "scale", records: 5_000_000, ownCluster: true, run: (*bench).scale},
}

// Works returns the names of all works.
func Works() (names []string) {
	for _, w := range works {
		names = append(names, w.name)
	}
	return names
}

const (
	// Either system is busy with manyWrites in flight, and at its fastest with mostWrites.
	manyWrites, mostWrites = 1024, 4096
	// importers run side by side, since an import into an ordered ledger has only one
	// request in flight.
	importers = 4
	// idleGap lets the servers finish with one write before the next is timed.
	idleGap = 5 * time.Millisecond
)

// latency times one write at a time on idle servers, signing included.
func (b *bench) latency(ctx context.Context, records int) error {
	one := func(system System, variant string) trial {
		return trial{Result{Work: "latency", System: system, Variant: variant, Records: records, InFlight: 1},
			func(ctx context.Context, t *target, r *Result) error {
				wait, _ := client.ParseWait(variant)
				took := make([]float64, records)
				for i := range took {
					time.Sleep(idleGap)
					record := t.record(i)
					began := time.Now()
					write, err := t.sign(record)
					if err == nil {
						_, err = write.Send(ctx, wait)
					}
					took[i] = millis(time.Since(began))
					if err == nil && variant == "accepted" {
						_, err = write.Send(ctx) // Untimed: it must be visible to be read back.
					}
					t.acked.add(client.IDOf(record))
					if err != nil {
						return err
					}
				}
				r.P50Millis = percentile(took, 50)
				r.P99Millis = percentile(took, 99)
				return nil
			}}
	}
	return b.compare(ctx, one(Set, "visible"), one(Set, "accepted"), one(Ordered, "visible"))
}

// signed writes records that have one signature each, made before the clock starts.
func (b *bench) signed(ctx context.Context, records int) error {
	for _, inFlight := range []int{manyWrites, mostWrites} {
		if err := b.signedAt(ctx, Result{Work: "signed", Records: records, InFlight: inFlight}); err != nil {
			return err
		}
	}
	return nil
}

// load is signed with more and more writes in flight.
func (b *bench) load(ctx context.Context, records int) error {
	for inFlight := 4; inFlight <= mostWrites; inFlight *= 4 {
		if err := b.signedAt(ctx, Result{
			Work: "load", Records: min(records, 150*inFlight), InFlight: inFlight,
		}); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) signedAt(ctx context.Context, labels Result) error {
	run := func(ctx context.Context, t *target, r *Result) (err error) {
		writes := make([]*client.Signed, r.Records)
		ids := make([]client.ID, r.Records)
		for i := range writes {
			record := t.record(i)
			writes[i], err = t.sign(record)
			if err != nil {
				return err
			}
			ids[i] = client.IDOf(record)
		}
		return t.drive(ctx, r, func(ctx context.Context, i int) (client.ID, error) {
			_, err := writes[i].Send(ctx)
			return ids[i], err
		})
	}
	set := labels
	ordered := labels
	set.System = Set
	ordered.System = Ordered
	return b.compare(ctx, trial{set, run}, trial{ordered, run})
}

// shared calls Add, or Append, from many goroutines, and leaves the batching to the client.
func (b *bench) shared(ctx context.Context, records int) error {
	one := func(system System, callers int) trial {
		return trial{Result{Work: "shared", System: system, Records: records, InFlight: callers},
			func(ctx context.Context, t *target, r *Result) error {
				return t.drive(ctx, r, func(ctx context.Context, i int) (client.ID, error) {
					record := t.record(i)
					if t.ledger == nil {
						return t.client.Add(ctx, t.name, record)
					}
					_, err := t.ledger.Append(ctx, record)
					return client.IDOf(record), err
				})
			}}
	}
	return b.compare(ctx, one(Set, manyWrites), one(Ordered, manyWrites), one(Set, mostWrites),
		one(Ordered, mostWrites))
}

// drive keeps r.InFlight writes going until r.Records are acknowledged.
func (t *target) drive(
	ctx context.Context, r *Result, write func(ctx context.Context, number int) (client.ID, error),
) error {
	var next atomic.Int64
	took := make([]float64, r.Records)
	err := t.measure(ctx, r, r.InFlight, func(ctx context.Context, _ int) error {
		for i := int(next.Add(1)) - 1; i < r.Records; i = int(next.Add(1)) - 1 {
			began := time.Now()
			id, err := write(ctx, i)
			if err != nil {
				return err
			}
			took[i] = millis(time.Since(began))
			t.acked.add(id)
		}
		return nil
	})
	r.P50Millis = percentile(took, 50)
	r.P99Millis = percentile(took, 99)
	return err
}

// imports streams records, many under each signature, as add --lines does.
func (b *bench) imports(ctx context.Context, records int) error {
	one := func(system System, streams int) trial {
		return trial{Result{Work: "import", System: system, Records: records},
			func(ctx context.Context, t *target, r *Result) error {
				return t.measure(ctx, r, streams, func(ctx context.Context, i int) error {
					return t.load(ctx, records*i/streams, records*(i+1)/streams)
				})
			}}
	}
	return b.compare(ctx, one(Set, 1), one(Ordered, importers), one(Ledger, 1))
}

// measure runs some workers to their end, and notes the rate and the cost of r.Records.
func (b *bench) measure(
	ctx context.Context, r *Result, workers int, work func(ctx context.Context, worker int) error,
) error {
	group, ctx := errgroup.WithContext(ctx)
	b.resetPeaks()
	before := b.usage()
	began := time.Now()
	for i := range workers {
		group.Go(func() error { return work(ctx, i) })
	}
	err := group.Wait()
	r.PerSecond = float64(r.Records) / time.Since(began).Seconds()
	after := b.usage()
	r.CPUMicros = (after.cpuSeconds - before.cpuSeconds) * 1e6 / float64(r.Records)
	r.ServerMiB = after.serverMiB
	r.ClientMiB = after.clientMiB
	return err
}
