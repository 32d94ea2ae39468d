package store

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bdso-project/bdso/node/store/internal/runs"
)

const indexFilePrefix = "INDEX-"

func indexFileName(number uint64) string { return fmt.Sprintf("%s%06d", indexFilePrefix, number) }

// An indexFile is open for as long as some snapshot has it.
type indexFile struct {
	number     uint64
	file       vfs.File
	run        *runs.Run
	users      atomic.Int32
	isReplaced atomic.Bool
}

func (s *Store) indexPath(number uint64) string { return s.disk.PathJoin(s.dir, indexFileName(number)) }

func (s *Store) newFileNumber() uint64 {
	s.index.nextFile++
	return s.index.nextFile - 1
}

func (s *Store) openIndexFile(number uint64) (*indexFile, error) {
	file, err := s.disk.Open(s.indexPath(number))
	if err != nil {
		return nil, err
	}
	f := &indexFile{number: number, file: file}
	info, err := file.Stat()
	if err == nil {
		f.run, err = runs.Open(file, info.Size())
	}
	if err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("%s: %w", indexFileName(number), err)
	}
	return f, nil
}

// writeIndexFile returns once the file would outlast a power cut. If it fails, it leaves none.
func (s *Store) writeIndexFile(number, count uint64, entries runs.Source) (*indexFile, error) {
	// Some file systems say that they are full only at the sync. The whole file is then written anew.
	err := s.disk.persist(func() error {
		file, err := s.disk.Create(s.indexPath(number), vfs.WriteCategoryUnspecified)
		if err != nil {
			return err
		}
		err = runs.Write(file, count, entries)
		if err == nil {
			err = file.Sync()
		}
		return cmp.Or(err, file.Close())
	})
	if err == nil {
		err = syncDir(s.disk, s.dir)
	}
	if err != nil {
		_ = s.disk.Remove(s.indexPath(number))
		return nil, err
	}
	return s.openIndexFile(number)
}

func (s *Store) releaseFile(f *indexFile) {
	if f.users.Add(-1) > 0 {
		return
	}
	s.background.Go(func() { // To remove a large file takes long. If that fails, the next start does it.
		_ = f.file.Close()
		if f.isReplaced.Load() {
			_ = s.disk.Remove(s.indexPath(f.number))
		}
	})
}

// removeStrayFiles removes those that a crash has left behind.
func (s *Store) removeStrayFiles() error {
	names, err := s.disk.List(s.dir)
	for _, name := range names {
		isNamed := func(f *indexFile) bool { return indexFileName(f.number) == name }
		if strings.HasPrefix(name, indexFilePrefix) && !slices.ContainsFunc(s.index.files, isNamed) {
			err = cmp.Or(err, s.disk.Remove(s.disk.PathJoin(s.dir, name)))
		}
	}
	return err
}

// A job merges some runs into a file, in the background.
type job struct {
	// result is set before done is closed, unless the store has failed or is closing.
	result *indexFile
	done   chan struct{}
}

var errClosing = errors.New("the store is closing")

func (s *Store) beginJob(from []*runs.Run) *job {
	j := &job{done: make(chan struct{})}
	number := s.newFileNumber()
	count, _ := runs.Totals(from)
	entries := func(visit func(*runs.Entry) bool) error {
		err := runs.Merged(from, nil)(func(e *runs.Entry) bool { return !s.closing.Load() && visit(e) })
		if s.closing.Load() {
			return errClosing
		}
		return err
	}
	s.background.Go(func() {
		defer close(j.done)
		var err error
		j.result, err = s.writeIndexFile(number, count, entries)
		if err != nil && !s.closing.Load() {
			s.fail(describeIndexError(err))
		}
	})
	return j
}

func describeIndexError(err error) error {
	if errors.Is(err, runs.ErrMalformed) {
		return fmt.Errorf("a file of the index %w: %w", ErrDamaged, err)
	}
	return err
}

// resultOf returns a job's file, or nil if there is none yet.
func (s *Store) resultOf(j *job, mustWait bool) *indexFile {
	if j == nil {
		return nil
	}
	if mustWait {
		<-j.done
	}
	select {
	case <-j.done:
		if j.result == nil {
			s.note(s.Failure())
		}
		return j.result
	default:
		return nil
	}
}

// endJobs is for a store that is closing.
func (s *Store) endJobs() {
	for _, j := range []*job{s.index.flush, s.index.merge} {
		if f := s.resultOf(j, true); f != nil {
			f.isReplaced.Store(true)
			s.releaseFile(f)
		}
	}
}
