package bench

import (
	"context"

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
	{name: "clients", records: 20_000, ownCluster: true, run: (*bench).clients},
	{name: "degraded", records: 200, ownCluster: true, run: (*bench).degraded},
	{name: "idle", records: 10_000, ownCluster: true, run: (*bench).idle},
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
)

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
		return t.drive(ctx, r, func(ctx context.Context, _, i int) (client.ID, error) {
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
				return t.drive(ctx, r, func(ctx context.Context, _, i int) (client.ID, error) {
					return t.write(ctx, t.client, t.record(i))
				})
			}}
	}
	return b.compare(ctx, one(Set, manyWrites), one(Ordered, manyWrites), one(Set, mostWrites),
		one(Ordered, mostWrites))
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
