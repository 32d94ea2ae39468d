// Command floor measures the least that four durable servers can do for an add, over libp2p. Each checks the
// signature, appends the request to a synced log, acknowledges it, and indexes its records by hash. The servers never
// talk to one another, so this is a limit to measure against, and tolerates no fault.
//
//	go run ./docs/floor -window 1 -records 2000               # one add when idle
//	go run ./docs/floor                                       # a signature for each record
//	go run ./docs/floor -per 1024 -window 16 -records 500000  # an import
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
)

const (
	serverCount = 4
	// maxRecords bounds memory, since all requests are signed before the clock starts.
	maxRecords = 2_000_000
	maxPer     = 4096
	timeLimit  = 5 * time.Minute
)

// settings are the same for the client and the servers.
type settings struct {
	window  int
	records int
	per     int
	index   bool
}

func (s settings) check() error {
	switch {
	case s.per < 1 || s.per > maxPer:
		return fmt.Errorf("-per must be from 1 to %d", maxPer)
	case s.records < s.per || s.records > maxRecords:
		return fmt.Errorf("-records must be from -per to %d", maxRecords)
	case s.window < 1 || s.window > maxRecords:
		return fmt.Errorf("-window must be from 1 to %d", maxRecords)
	default:
		return nil
	}
}

func (s settings) measuresLatency() bool { return s.window == 1 }
func (s settings) requestCount() int     { return s.records / s.per }
func (s settings) requestSize() int      { return headerSize + s.per*recordSize }

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "floor:", err)
		os.Exit(1)
	}
}

func run() error {
	var s settings
	flag.IntVar(&s.window, "window", 4096, "how many requests are in flight; 1 measures latency instead of the rate")
	flag.IntVar(&s.records, "records", 100_000, "how many records to add, rounded down to whole requests")
	flag.IntVar(&s.per, "per", 1, "how many records a request has, under its one signature")
	flag.BoolVar(&s.index, "index", true, "index the records in Pebble")
	dir := flag.String("serve", "", "be one of the servers, in this `directory`; the command starts them itself")
	flag.Parse()
	if flag.NArg() > 0 {
		return errors.New("it takes only flags: see -help")
	}
	if err := s.check(); err != nil {
		return err
	}
	if *dir != "" {
		return serve(s, *dir)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	ctx, cancel := context.WithTimeoutCause(ctx, timeLimit, fmt.Errorf("it took more than %v", timeLimit))
	defer cancel()
	figure, err := measure(ctx, s)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil {
		return err
	}
	fmt.Println(figure)
	return nil
}
