package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"unicode"

	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
)

type exitCode int

const (
	exitDone        exitCode = 0
	exitNo          exitCode = 1
	exitLocal       exitCode = 2
	exitNoQuorum    exitCode = 3
	exitRefused     exitCode = 4
	exitInterrupted exitCode = 130
	// exitReaderLeft is what a shell shows for a process that SIGPIPE has killed.
	exitReaderLeft exitCode = 141
)

// errNo is the answer "no", which the command has already printed.
var errNo = errors.New("no")

// A noError is the answer "no", with its reason.
type noError struct{ error }

func (e noError) Unwrap() error { return e.error }

func exitCodeOf(err error) exitCode {
	switch {
	case err == nil:
		return exitDone
	case errors.Is(err, errNo), errors.As(err, new(noError)), errors.Is(err, errInvalidReceipt),
		errors.Is(err, client.ErrNotFound), errors.Is(err, client.ErrPresent):
		return exitNo
	case errors.Is(err, client.ErrNoQuorum):
		return exitNoQuorum
	case errors.Is(err, client.ErrRefused):
		return exitRefused
	case errors.Is(err, context.Canceled):
		return exitInterrupted
	case errors.Is(err, syscall.EPIPE):
		return exitReaderLeft
	}
	return exitLocal
}

// report prints an error as one line.
func report(err error) exitCode {
	code := exitCodeOf(err)
	switch {
	case code == exitReaderLeft: // As after `| head`.
	case code == exitInterrupted:
		notef("interrupted")
	case errors.Is(err, node.ErrDamaged):
		notef("%v. Restore a backup, or remove the data directory and let the server catch up", err)
	case err != nil && !errors.Is(err, errNo):
		notef("%v", err)
	}
	return code
}

// notef prints one line on standard error. File names and arguments end up in
// these, so control characters are blanked.
func notef(format string, args ...any) {
	line := strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, fmt.Sprintf(format, args...))
	fmt.Fprintln(os.Stderr, "bdso-peer:", strings.TrimSpace(line))
}

func warn(warning string) { notef("warning: %s", warning) }

// An advisedError already says what to do next.
type advisedError struct{ error }

func (e advisedError) Unwrap() error { return e.error }

// advise adds what to do next to a client's error.
func (a *app) advise(err error, c *client.Client) error {
	switch {
	case errors.Is(err, errDealRefused), errors.As(err, new(advisedError)):
	case errors.Is(err, client.ErrDenied):
		return fmt.Errorf("%w. Ask each server's operator for `bdso-peer access grant %s RIGHT NAME`", err, c.Key())
	case errors.Is(err, client.ErrWrongCluster):
		return fmt.Errorf("%w. Check that cluster.toml is the one that those servers use", err)
	case errors.Is(err, client.ErrNoQuorum):
		if local, _ := a.swarmDir().Cluster(); local != nil && local.ID() == c.Cluster().ID() {
			return fmt.Errorf("%w. Check that `bdso-peer swarm` is running", err)
		}
		committee := c.Cluster().Committee()
		return fmt.Errorf("%w. Check that at least %d of the %d servers are running", err, committee.Quorum(),
			committee.N())
	}
	return err
}
