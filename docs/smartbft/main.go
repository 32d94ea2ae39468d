// Command smartbft measures bare consensus: the SmartBFT library as four processes, at the fastest settings that were
// found for signed requests of 256 bytes. Every server checks every signature, and syncs both the library's log and a
// file of blocks. All else is left out: the links are plain TCP, the set is in memory, there are no access rules, and
// a server that falls behind stops instead of catching up.
//
//	go run -C docs/smartbft .
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"
)

const (
	serverCount = 4
	// gcPercent trades memory for speed, as GOGC does.
	gcPercent = 400
	// maxSpan bounds memory, since all requests are signed before the clock starts.
	maxSpan   = 30 * time.Second
	timeLimit = 5 * time.Minute
)

// A serverID counts from 1. Server 1 leads throughout.
type serverID = uint64

// spans say how long each figure is measured for.
type spans struct{ latency, rate time.Duration }

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "smartbft:", err)
		os.Exit(1)
	}
}

func run() error {
	var s spans
	flag.DurationVar(&s.latency, "latency", time.Second, "how long to send one request at a time")
	flag.DurationVar(&s.rate, "rate", 8*time.Second, "how long to keep the servers busy; the first quarter is warm-up")
	id := flag.Uint64("serve", 0, "be the server with this `number`; the command starts them itself")
	dir := flag.String("dir", "", "that server's `directory`")
	flag.Parse()
	debug.SetGCPercent(gcPercent)
	switch {
	case flag.NArg() > 0:
		return errors.New("it takes only flags: see -help")
	case min(s.latency, s.rate) <= 0 || max(s.latency, s.rate) > maxSpan:
		return fmt.Errorf("-latency and -rate must be above zero, and at most %v", maxSpan)
	case *id > serverCount || (*id == 0) != (*dir == ""):
		return fmt.Errorf("-serve must be from 1 to %d, and goes with -dir", serverCount)
	case *id > 0:
		return serve(*id, *dir)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	ctx, cancel := context.WithTimeoutCause(ctx, timeLimit, fmt.Errorf("it took more than %v", timeLimit))
	defer cancel()
	f, err := measure(ctx, s)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil {
		return err
	}
	fmt.Printf("idle   %8d records: median %.2f ms, p99 %.1f ms\n", len(f.latencies), f.millis(50), f.millis(99))
	fmt.Printf("signed %8d records: %.0f/s, with %d of %d servers left\n",
		f.counted, float64(f.counted)/f.took.Seconds(), f.serversLeft, serverCount)
	return nil
}
