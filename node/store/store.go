// Package store keeps a server's state: its keys in Pebble, and its log and its index in files beside them.
//
// One goroutine writes, and commits with a sync. Any number read, through views
// that show only what has been synced: Pebble itself lets a write be read before
// its sync ends.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	logging "github.com/ipfs/go-log/v2"
)

var log = logging.Logger("bdso/store")

var (
	// ErrLocked marks a data directory that another process is using.
	ErrLocked = errors.New("is locked")
	// ErrDamaged marks data that is not as it was written.
	ErrDamaged = errors.New("is damaged")
)

const (
	// memTableSize and cacheSize set most of a server's memory, in bytes. Pebble
	// counts the memtables against the cache.
	memTableSize = 4 << 20
	cacheSize    = 16 << 20
)

// A Store is an open data directory. It is a [protocols.Writer] for one
// goroutine, which also calls Commit.
type Store struct {
	reader
	dir      string
	readOnly bool
	db       *pebble.DB
	lock     *pebble.Lock
	disk     *patientFS
	// batch is nil until some staged writes are moved to it.
	batch  *pebble.Batch
	staged staged
	index  index
	saving logSaving
	// background is the making and the removal of the index's files.
	background sync.WaitGroup
	closing    atomic.Bool

	mu      sync.Mutex
	durable *snapshot

	// committing is when the commit in progress began, and failures counts Pebble's since it last flushed.
	committing atomic.Pointer[time.Time]
	failures   atomic.Int32

	failOnce sync.Once
	failed   chan struct{}
	failure  error
}

// Open opens a data directory, or makes it. It refuses one that is in use, that
// belongs to another server or cluster, or that a later version wrote. A nil
// file system means the real one.
func Open(dir string, owner Owner, fs vfs.FS) (*Store, error) {
	if fs == nil {
		fs = vfs.Default
	}
	return open(dir, owner, fs, false)
}

// OpenReadOnly is like [Open] for a directory that exists, and changes nothing in it.
func OpenReadOnly(dir string, owner Owner) (*Store, error) {
	return open(dir, owner, vfs.Default, true)
}

func open(dir string, owner Owner, fs vfs.FS, readOnly bool) (*Store, error) {
	s := &Store{dir: dir, readOnly: readOnly, disk: newPatientFS(fs, dir), failed: make(chan struct{})}
	if err := s.open(); err != nil {
		return nil, err
	}
	s.source = s.db
	s.index.fileAt = defaultFileAt
	err := s.openLog()
	s.publish()
	if err == nil {
		err = s.claim(owner)
	}
	if err == nil {
		err = s.openIndex()
		s.publish()
	}
	if err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("data directory %s %w", dir, err)
	}
	s.disk.patient.Store(true)
	return s, nil
}

func (s *Store) open() (err error) {
	if err := makeDir(s.disk, s.dir); err != nil {
		return fmt.Errorf("cannot make the data directory: %w", err)
	}
	s.lock, err = pebble.LockDirectory(s.dir, s.disk)
	if err != nil {
		return describeLock(s.dir, err)
	}
	if err := s.unseal(); err != nil {
		_ = s.lock.Close()
		return err
	}
	opened := make(chan error, 1)
	go func() { // Pebble reports some failures by a call that must not return.
		var err error
		s.db, err = pebble.Open(s.dir, s.options())
		opened <- err
	}()
	select {
	case err = <-opened:
	case <-s.failed:
		return s.failure
	}
	if err == nil {
		return nil
	}
	_ = s.lock.Close()
	if pebble.IsCorruptionError(err) || s.readOnly && !Unreadable(err) {
		return fmt.Errorf("data directory %s %w: %w", s.dir, ErrDamaged, err)
	}
	return fmt.Errorf("cannot open data directory %s: %w", s.dir, err)
}

func (s *Store) options() *pebble.Options {
	o := &pebble.Options{
		FS: s.disk, Lock: s.lock, Logger: logger{s}, ReadOnly: s.readOnly,
		// Named, so that a newer Pebble does not move the format by itself.
		FormatMajorVersion:          pebble.FormatTableFormatV6,
		CacheSize:                   cacheSize,
		MemTableSize:                memTableSize,
		MemTableStopWritesThreshold: 4,
		L0CompactionThreshold:       6,
		L0StopWritesThreshold:       64,
		EventListener:               s.events(),
		Merger:                      merger,
	}
	o.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	// Keys and values are mostly hashes.
	o.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
	return o
}

// Dirty reports whether there are changes to commit.
func (s *Store) Dirty() bool {
	return s.batch != nil || len(s.staged.writes) > 0 || s.index.staged.Size() > 0 || s.LogSize() > s.saving.committed
}

// Commit makes all changes since the last commit durable, all or none. It waits
// while the disk is full. On any other failure it returns an error, or else never
// returns and closes [Store.Failed].
func (s *Store) Commit() (err error) {
	s.committing.Store(new(time.Now()))
	defer s.committing.Store(nil)
	defer func() {
		if p := recover(); p != nil { // How Pebble reports a log that it cannot switch.
			err = fmt.Errorf("%v", p)
		}
		if err != nil {
			s.fail(err)
			err = s.failure
		}
	}()
	s.saveLog()
	s.saveIndex()
	if !s.Dirty() {
		return s.Err()
	} else if s.batch == nil {
		s.batch = s.db.NewBatchWithSize(len(s.staged.data) + 8*len(s.staged.writes) + 16)
	}
	s.unstage()
	if s.Err() != nil {
		return s.Err()
	}
	if err := s.db.Apply(s.batch, pebble.Sync); err != nil {
		return err
	}
	s.publish()
	err = s.batch.Close()
	s.batch = nil
	s.source = s.db
	return err
}

// Full reports whether a write is waiting for room on the disk.
func (s *Store) Full() bool { return s.disk.waiting.Load() > 0 }

// StopWaiting makes a write that waits for room fail, so that a server on a full
// disk can be shut down.
func (s *Store) StopWaiting() { s.disk.patient.Store(false) }

// Close drops what is not committed and releases the directory. All views must
// be closed. A store that has failed is left as it is, like one that crashed.
func (s *Store) Close() error {
	s.StopWaiting()
	s.closing.Store(true)
	if s.Failure() != nil {
		return nil
	}
	closed := make(chan error, 1)
	go func() {
		s.endJobs()
		s.release(s.durable)
		s.background.Wait()
		err := s.db.Close()
		if s.log.file != nil {
			err = cmp.Or(err, s.log.file.Close())
		}
		if err == nil {
			s.seal()
		}
		closed <- cmp.Or(err, s.lock.Close())
	}()
	select {
	case err := <-closed:
		return err
	case <-s.failed:
		return s.failure
	}
}
