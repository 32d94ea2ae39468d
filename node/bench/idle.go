package bench

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/prometheus/procfs"
)

// idle measures the processor time of servers that have nothing to do.
func (b *bench) idle(ctx context.Context, milliseconds int) error {
	span := time.Duration(milliseconds) * time.Millisecond
	return b.compare(ctx, trial{Result{Work: "idle", System: Server},
		func(ctx context.Context, _ *target, r *Result) error {
			if _, err := b.settle(ctx); err != nil {
				return err
			}
			// Servers that are in step may still be tidying up after their start, or after the work before.
			if err := sleep(ctx, span/5); err != nil {
				return err
			}
			before, err := b.servers.runTime()
			if err != nil {
				return err
			}
			began := time.Now()
			if err := sleep(ctx, span); err != nil {
				return err
			}
			after, err := b.servers.runTime()
			if err != nil {
				return err
			}
			r.IdlePercent = 100 * (after - before).Seconds() / time.Since(began).Seconds() / float64(b.Servers)
			return nil
		}})
}

// runTime is how long all the servers' threads have been on a processor. The scheduler counts that in nanoseconds,
// whereas a process's own total is in ticks of 10 ms, of which an idle server uses only a few.
func (p *processes) runTime() (total time.Duration, _ error) {
	for _, cmd := range p.running {
		threads, err := procfs.AllThreads(cmd.Process.Pid)
		if err != nil {
			return 0, fmt.Errorf("it needs Linux's /proc: %w", err)
		}
		for _, thread := range threads {
			stat, err := thread.Schedstat()
			if errors.Is(err, fs.ErrNotExist) {
				return 0, fmt.Errorf("it needs a kernel that keeps schedstat: %w", err)
			}
			if err != nil {
				return 0, err
			}
			total += time.Duration(stat.RunningNanoseconds)
		}
	}
	return total, nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
