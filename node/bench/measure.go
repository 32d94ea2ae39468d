package bench

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/node/client"
)

// A writeFunc makes the write with a given number, for one of the workers.
type writeFunc func(ctx context.Context, worker, number int) (client.ID, error)

// drive keeps r.InFlight writes going until r.Records are acknowledged. The rate counts until they are stored too.
func (t *target) drive(ctx context.Context, r *Result, write writeFunc) error {
	// This opens the streams for reading, which is no part of the work.
	if err := t.awaitStored(ctx); err != nil {
		return err
	}
	var begun, finished atomic.Int64
	took := make([]float64, r.Records)
	err := t.measure(ctx, r, r.InFlight, func(ctx context.Context, worker int) error {
		for {
			number := int(begun.Add(1)) - 1
			if number >= r.Records {
				return nil
			}
			began := time.Now()
			id, err := write(ctx, worker, number)
			if err != nil {
				return err
			}
			took[number] = millis(time.Since(began))
			t.acked.add(id)
			isLast := int(finished.Add(1)) == r.Records
			if isLast {
				return t.awaitStored(ctx)
			}
		}
	})
	r.P50Millis = percentile(took, 50)
	r.P99Millis = percentile(took, 99)
	return err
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
