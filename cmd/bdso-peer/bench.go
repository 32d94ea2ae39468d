package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/node/bench"
	"github.com/bdso-project/bdso/protocols/liar"
)

func (a *app) benchCommand() *cobra.Command {
	var c bench.Config
	var running bool
	var lie string
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure sets beside the ordered ledger, which runs on consensus",
		Long: `Measure sets beside the ordered ledger, on a throwaway cluster with a process for each server.

  latency    one write at a time, on idle servers
  signed     many writes at once, with one signature each, made ahead
  shared     many writes at once, which the client puts under shared signatures
  import     a stream of records, as with --lines
  load       signed, with more and more writes in flight
  clients    200 clients, each with its own key and connections, and one write in flight
  degraded   latency, with one server killed or frozen
  idle       the share of a core that an idle server uses, over --records milliseconds
  deals      two-party deals, one at a time and all at once
  pause      the longest stall when a server is killed or frozen under load
  catch-up   a server that was down through an import
  scale      one set as it grows`,
		Args: between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			c.Timeout = a.timeout
			if running {
				c.Home = a.home
			}
			if running && (lie != "" || c.Delay != 0 || cmd.Flags().Changed("servers")) {
				return usageError(cmd,
					"--servers, --byzantine and --delay are for a throwaway cluster, not for --running")
			}
			if lie != "" {
				c.Lie, err = liar.ParseMode(lie)
				if err != nil {
					return fmt.Errorf("--byzantine: %w", err)
				}
			}
			c.Program, err = os.Executable()
			if err != nil {
				return err
			}
			defer collectLater(clientBallast)()
			return bench.Run(cmd.Context(), c, func(r bench.Result) {
				_ = emit(a.out, r, describeResult(r))
				_ = a.out.Flush()
			})
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&c.Works, "work", bench.Works()[:4], "what to measure")
	flags.IntVar(&c.Records, "records", 0, "how many records one run writes (default: to suit each work)")
	flags.IntVar(&c.Size, "size", 256, "the size of a record, in `bytes`")
	flags.IntVar(&c.Runs, "runs", 3, "how many runs each figure is the median of")
	flags.IntVar(&c.Servers, "servers", 4, "how many servers")
	flags.StringVar(&lie, "byzantine", "",
		fmt.Sprintf("make the last server lie, in this `mode`: one of %v", liar.Modes()))
	flags.DurationVar(&c.Delay, "delay", 0, "add this much delay to every connection, in each direction")
	flags.BoolVar(&running, "running", false,
		"use your home's cluster; the records stay in it for good, under names that start with bench-")
	return cmd
}

func describeResult(r bench.Result) string {
	var figures []string
	for _, f := range []struct {
		format string
		value  float64
	}{
		{"%.0f in flight", float64(r.InFlight)},
		{"%.0f/s", r.PerSecond},
		{"median %.2f ms", r.P50Millis},
		{"p99 %.1f ms", r.P99Millis},
		{"longest pause %.0f ms", r.PauseMillis},
		{"has %.2f ms", r.HasMillis},
		{"read %.0f/s", r.ReadPerSecond},
		{"restart %.0f ms", r.RestartMillis},
		{"disk %.2fx", r.DiskRatio},
		{"CPU %.0f µs each", r.CPUMicros},
		{"server %.0f MiB", r.ServerMiB},
		{"client %.0f MiB", r.ClientMiB},
		{"%.3f%% of a core", r.IdlePercent},
	} {
		if f.value > 0 {
			figures = append(figures, fmt.Sprintf(f.format, f.value))
		}
	}
	return fmt.Sprintf("%-8s %-7s %-8s %8d records: %s", r.Work, r.System, r.Variant, r.Records,
		strings.Join(figures, ", "))
}
