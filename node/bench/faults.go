package bench

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/node/client"
)

const (
	// pauseWriters keep writing through a fault, for calm before it and after they recover.
	pauseWriters = 32
	calm         = 500 * time.Millisecond
	// scaleSteps is how many equal parts the scale work imports.
	scaleSteps = 10
	hasProbes  = 500
)

// pause kills or freezes a server under load: each in turn for sets, and the leader for the
// ordered ledger.
func (b *bench) pause(ctx context.Context, _ int) error {
	one := func(system System, variant string, fault func(server int) error) trial {
		return trial{Result{Work: "pause", System: system, Variant: variant, InFlight: pauseWriters},
			func(ctx context.Context, t *target, r *Result) error {
				for server := range b.Servers {
					statuses, err := b.settle(ctx)
					if system == Ordered {
						server = max(slices.IndexFunc(statuses, func(s client.ServerStatus) bool {
							return s.Leader
						}), 0)
					}
					if err == nil {
						err = t.writeThrough(ctx, r, func() error { return fault(server) })
					}
					err = cmp.Or(err, b.servers.restart(server))
					if err != nil || system == Ordered {
						return err
					}
				}
				return nil
			}}
	}
	return b.compare(ctx,
		one(Set, "killed", b.servers.kill), one(Set, "frozen", b.servers.freeze),
		one(Ordered, "killed", b.servers.kill), one(Ordered, "frozen", b.servers.freeze))
}

// writeThrough raises r.PauseMillis to the longest gap between acknowledgements around a fault.
func (t *target) writeThrough(ctx context.Context, r *Result, fault func() error) error {
	var mu sync.Mutex
	var struck atomic.Pointer[time.Time]
	last := time.Now()
	group, ctx := errgroup.WithContext(ctx)
	for range pauseWriters {
		group.Go(func() error {
			for {
				mu.Lock()
				r.Records++
				record := t.record(r.Records)
				began := time.Now()
				mu.Unlock()
				write, err := t.sign(record)
				if err == nil {
					_, err = write.Send(ctx)
				}
				if err != nil {
					return err
				}
				t.acked.add(client.IDOf(record))
				mu.Lock()
				r.PauseMillis = max(r.PauseMillis, millis(time.Since(last)))
				last = time.Now()
				mu.Unlock()
				if at := struck.Load(); at != nil && began.Sub(*at) > 2*calm {
					return nil
				}
			}
		})
	}
	time.Sleep(calm)
	err := fault()
	struck.Store(new(time.Now()))
	return cmp.Or(err, group.Wait())
}

// settle waits until every server answers and none lags.
func (b *bench) settle(ctx context.Context) ([]client.ServerStatus, error) {
	for best, deadline := ^uint64(0), time.Now().Add(b.Timeout); ; time.Sleep(20 * time.Millisecond) {
		statuses, err := b.client.Status(ctx)
		lag := uint64(0)
		all := err == nil
		for _, s := range statuses {
			lag += s.Lag
			all = all && s.Reachable
		}
		switch {
		case all && lag == 0:
			return statuses, nil
		case all && lag < best:
			best = lag
			deadline = time.Now().Add(b.Timeout)
		case ctx.Err() != nil || time.Now().After(deadline):
			return nil, cmp.Or(ctx.Err(), err, errNotInStep)
		}
	}
}

// catchUp times a server that was down through an import, from its start until it has no lag.
func (b *bench) catchUp(ctx context.Context, records int) error {
	return b.compare(ctx, trial{Result{Work: "catch-up", System: Set, Records: records},
		func(ctx context.Context, t *target, r *Result) error {
			if err := cmp.Or(b.servers.kill(0), t.load(ctx, 0, records), b.servers.restart(0)); err != nil {
				return err
			}
			return b.measure(ctx, r, 1, func(ctx context.Context, _ int) error {
				_, err := b.settle(ctx)
				return err
			})
		}})
}

// scale grows one set, once, and reports each step. The last also has a server killed and started.
func (b *bench) scale(ctx context.Context, records int) error {
	t := b.newTarget(Set)
	before := b.servers.diskBytes(0)
	for step := range scaleSteps {
		first := records * step / scaleSteps
		end := records * (step + 1) / scaleSteps
		if first == end {
			continue
		}
		r := Result{Work: "scale", System: Set, Records: end - first, Runs: 1}
		if err := b.measure(ctx, &r, 1, func(ctx context.Context, _ int) error {
			return t.load(ctx, first, end)
		}); err != nil {
			return err
		}
		r.Records = end
		if err := t.timeHas(ctx, &r); err != nil {
			return err
		}
		if end == records {
			if err := t.readBack(ctx, &r); err != nil {
				return err
			}
			used := b.usage()
			r.ServerMiB = used.serverMiB
			r.ClientMiB = used.clientMiB
			r.DiskRatio = float64(b.servers.diskBytes(0)-before) / float64(records) / float64(b.Size)
			began := time.Now()
			if err := cmp.Or(b.servers.restart(0), b.servers.awaitReady(ctx, 0)); err != nil {
				return err
			}
			r.RestartMillis = millis(time.Since(began))
		}
		b.report(r)
	}
	return nil
}

func (t *target) timeHas(ctx context.Context, r *Result) error {
	if _, err := t.settle(ctx); err != nil {
		return err
	}
	took := make([]float64, hasProbes)
	for i := range took {
		id := client.IDOf(t.record(r.Records * i / hasProbes))
		began := time.Now()
		if found, err := t.client.Has(ctx, t.name, id); !found {
			return cmp.Or(err, client.ErrNotFound)
		}
		took[i] = millis(time.Since(began))
	}
	r.HasMillis = percentile(took, 50)
	return nil
}
