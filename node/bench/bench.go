// Package bench measures sets beside the ordered ledger, which runs on consensus: in turn, on
// the same servers, with the same records, signatures and syncs. A latency ends when the write is
// acknowledged, and a rate when the last record is stored. Each run fails unless it then reads back
// exactly what it wrote.
package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/liar"
)

// Config says what to measure.
type Config struct {
	// Works are run in this order. See [Works].
	Works []string
	// Records is how many one run writes. Zero leaves it to each work.
	// The idle work writes none, and lasts this many milliseconds.
	Records int
	// Size is a record's, in bytes, and Runs how many runs each median is of.
	Size, Runs int
	Timeout    time.Duration

	// Home, if it is set, names a running cluster, and the fields below are not used.
	Home configs.Home
	// Program is the bdso-peer that runs each of the Servers as a process.
	Program string
	Servers int
	// Lie makes the last server lie.
	Lie liar.Mode
	// Delay is added to every connection, in each direction.
	Delay time.Duration
}

// A Result is the median, figure by figure, of one kind of run. Figures that do not apply, or
// that this system cannot measure, are zero.
type Result struct {
	Work     string `json:"work"`
	System   System `json:"system"`
	Variant  string `json:"variant,omitempty"`
	Records  int    `json:"records"`
	InFlight int    `json:"in_flight,omitempty"`
	Runs     int    `json:"runs"`

	PerSecond     float64 `json:"per_second,omitempty"`
	P50Millis     float64 `json:"p50_ms,omitempty"`
	P99Millis     float64 `json:"p99_ms,omitempty"`
	ReadPerSecond float64 `json:"read_per_second,omitempty"`
	// PauseMillis is the longest time in which nothing was acknowledged.
	PauseMillis   float64 `json:"pause_ms,omitempty"`
	HasMillis     float64 `json:"has_ms,omitempty"`
	RestartMillis float64 `json:"restart_ms,omitempty"`
	// DiskRatio is one server's disk use over the records' bytes.
	DiskRatio float64 `json:"disk_ratio,omitempty"`
	// CPUMicros is the processor time per record, of the client and its own servers together.
	CPUMicros float64 `json:"cpu_us,omitempty"`
	// ServerMiB and ClientMiB are peaks of resident memory; the first is the largest server's.
	ServerMiB float64 `json:"server_mib,omitempty"`
	ClientMiB float64 `json:"client_mib,omitempty"`
	// IdlePercent is the share of one core that an idle server uses, as the mean over the servers.
	IdlePercent float64 `json:"idle_cpu_percent,omitempty"`
}

func (r *Result) figures() []*float64 {
	return []*float64{
		&r.PerSecond, &r.P50Millis, &r.P99Millis, &r.ReadPerSecond, &r.PauseMillis, &r.HasMillis,
		&r.RestartMillis, &r.DiskRatio, &r.CPUMicros, &r.ServerMiB, &r.ClientMiB, &r.IdlePercent,
	}
}

// minSize keeps random records distinct.
const minSize = 16

type bench struct {
	Config
	client *client.Client
	// servers is nil for a running cluster.
	servers *processes
	prefix  string
	names   int
	report  func(Result)
}

// Run passes report each result as soon as it is known.
func Run(ctx context.Context, c Config, report func(Result)) (err error) {
	chosen, err := c.check()
	if err != nil {
		return err
	}
	b := &bench{Config: c, prefix: "bench-" + strings.ToLower(rand.Text()[:8]), report: report}
	if c.Home == "" {
		b.servers, err = startProcesses(ctx, c)
		if err != nil {
			return err
		}
		defer func() { err = cmp.Or(err, b.servers.close()) }()
		b.Home = b.servers.dir.Client()
	}
	b.client, err = client.Open(b.Home, client.WithTimeout(c.Timeout))
	if err != nil {
		return err
	}
	defer b.client.Close()
	for _, w := range chosen {
		if err := w.run(b, ctx, cmp.Or(c.Records, w.records)); err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
	}
	return nil
}

func (c Config) check() (chosen []work, _ error) {
	if c.Size < minSize || c.Size > client.MaxRecordSize || c.Runs < 1 || c.Records < 0 {
		return nil, fmt.Errorf("a benchmark needs at least one run, a count of records above zero, "+
			"and records of %d to %d bytes", minSize, client.MaxRecordSize)
	}
	for _, name := range c.Works {
		i := slices.IndexFunc(works, func(w work) bool { return w.name == name })
		if i < 0 {
			return nil, fmt.Errorf("unknown work %.40q: choose from %s", name, strings.Join(Works(), ", "))
		} else if works[i].ownCluster && (c.Home != "" || c.Lie != "" || c.Servers < 4) {
			return nil, errors.New(name + " needs a throwaway cluster, of four or more servers with no liar")
		}
		chosen = append(chosen, works[i])
	}
	return chosen, nil
}

// A trial is one kind of run. It fills in the figures of a result that has its labels.
type trial struct {
	Result
	run func(context.Context, *target, *Result) error
}

// compare runs trials in turn, again and again, so that drift in the machine falls on all alike.
func (b *bench) compare(ctx context.Context, trials ...trial) error {
	trials = slices.DeleteFunc(trials, func(t trial) bool {
		return t.System == Ordered && !b.client.Cluster().Ordered()
	})
	runs := make([][]Result, len(trials))
	for range b.Runs {
		for i, t := range trials {
			target := b.newTarget(t.System)
			result := t.Result
			if err := t.run(ctx, target, &result); err != nil {
				return err
			}
			if err := target.readBack(ctx, &result); err != nil {
				return err
			}
			runs[i] = append(runs[i], result)
		}
	}
	for _, results := range runs {
		b.report(median(results))
	}
	return nil
}

func median(runs []Result) Result {
	result := runs[0]
	result.Runs = len(runs)
	for i, figure := range result.figures() {
		values := make([]float64, len(runs))
		for j := range runs {
			values[j] = *runs[j].figures()[i]
		}
		*figure = percentile(values, 50)
	}
	return result
}

func percentile(values []float64, p int) float64 {
	slices.Sort(values)
	return values[len(values)*p/100]
}

func millis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
