package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"
)

// A command gets signalGrace to end after a signal. That is long enough unless it is stuck where nothing can reach
// it, as in opening a named pipe, or on a log that nobody reads. One that has children or a temporary folder is
// never stuck so, and gets cleanUpGrace to remove them.
const (
	signalGrace  = 1500 * time.Millisecond
	cleanUpGrace = 30 * time.Second
)

// A watchdog ends the process if its command does not obey a signal.
type watchdog struct {
	// isService says that a signal is the command's proper end, and hasLeftovers that it has things to clean up.
	isService, hasLeftovers atomic.Bool
}

// watch returns a context that a signal ends.
func (w *watchdog) watch() context.Context {
	signal.Ignore(syscall.SIGPIPE) // A write to a reader that has left then fails, and does not kill the process.
	obeyed := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // As under nohup.
		obeyed = append(obeyed, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), obeyed...)
	context.AfterFunc(ctx, func() {
		stop() // A second signal ends the process at once.
		time.Sleep(signalGrace)
		if w.hasLeftovers.Load() {
			time.Sleep(cleanUpGrace)
		}
		if w.isService.Load() { // All that it has acknowledged is on disk.
			os.Exit(int(exitDone))
		}
		os.Exit(int(exitInterrupted))
	})
	return ctx
}

// lastWords is how long a read or a write may take once the context has ended.
const lastWords = 200 * time.Millisecond

// An interruptible is a file whose reads and writes end with a context, even if it is a pipe that stands still.
type interruptible struct {
	ctx  context.Context
	file io.ReadWriter
	// buffer is what the file is given, as it may keep that after the caller has left. Then err is set.
	buffer []byte
	err    error
}

func (f *interruptible) Read(p []byte) (int, error) {
	if f.err != nil || f.ctx.Err() != nil {
		return 0, f.ctx.Err()
	}
	f.buffer = append(f.buffer[:0], p...)
	n, err := f.await(f.file.Read)
	return copy(p, f.buffer[:n]), err
}

func (f *interruptible) Write(p []byte) (int, error) {
	if f.err != nil {
		return 0, f.err
	}
	f.buffer = append(f.buffer[:0], p...)
	return f.await(f.file.Write)
}

func (f *interruptible) await(transfer func([]byte) (int, error)) (int, error) {
	var n int
	done := make(chan error, 1)
	go func() {
		var err error
		n, err = transfer(f.buffer)
		done <- err
	}()
	select {
	case err := <-done:
		return n, err
	case <-f.ctx.Done():
	}
	select {
	case err := <-done:
		return n, err
	case <-time.After(lastWords):
		f.err = f.ctx.Err()
		return 0, f.err
	}
}
