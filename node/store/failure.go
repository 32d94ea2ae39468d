package store

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// maxFailures is how many flushes and compactions may fail in a row. Pebble would try again for ever, in a tight
	// loop, and writes would stall.
	maxFailures = 20
	// stalledAfter is how long a commit may take before the disk is said not to answer.
	stalledAfter = 5 * time.Second
)

// Failed is closed once the store can no longer be trusted.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Failure returns why the store failed, or nil if it has not.
func (s *Store) Failure() error {
	select {
	case <-s.failed:
		return s.failure
	default:
		return nil
	}
}

// Stalled reports whether a commit has been waiting for the disk for long.
func (s *Store) Stalled() bool {
	began := s.committing.Load()
	return began != nil && time.Since(*began) > stalledAfter
}

func (s *Store) fail(cause error) {
	s.failOnce.Do(func() {
		s.failure = fmt.Errorf("storage in %s failed: %w", s.dir, cause)
		close(s.failed)
	})
}

func (s *Store) events() *pebble.EventListener {
	return &pebble.EventListener{
		BackgroundError: s.onBackgroundError,
		FlushEnd: func(info pebble.FlushInfo) {
			if info.Err == nil {
				s.failures.Store(0)
			}
		},
		DataCorruption: func(info pebble.DataCorruptionInfo) {
			s.fail(fmt.Errorf("%s %w: %w", info.Path, ErrDamaged, info.Details))
		},
	}
}

func (s *Store) onBackgroundError(err error) {
	if errors.Is(err, pebble.ErrCancelledCompaction) {
		return
	}
	// Some file systems say that they are full only at the sync. Pebble then writes the whole table anew.
	if isFull(err) && s.disk.patient.Load() {
		s.disk.waiting.Add(1)
		defer s.disk.waiting.Add(-1)
		time.Sleep(roomPoll)
		return
	}
	failures := s.failures.Add(1)
	if failures == 1 {
		log.Errorf("storage: %v", err)
	}
	if failures >= maxFailures {
		logger{s}.Fatalf("%w", err)
	}
}

// Unreadable reports whether an error says only that a file could not be got at, and nothing about what is in it.
func Unreadable(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) ||
		errors.Is(err, syscall.ENOMEM) || errors.Is(err, syscall.EROFS) || isFull(err)
}

type logger struct{ store *Store }

func (logger) Infof(format string, args ...any)  { log.Debugf(format, args...) }
func (logger) Errorf(format string, args ...any) { log.Errorf(format, args...) }

// Fatalf must not return: if it did, Pebble would report a failed commit as done.
func (l logger) Fatalf(format string, args ...any) {
	l.store.fail(fmt.Errorf(format, args...))
	select {}
}
