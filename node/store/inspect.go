package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/sstable"
)

// Size returns the bytes that the store takes on disk. It does not ask Pebble, which would wait on a full disk.
func (s *Store) Size() (bytes uint64) {
	names, _ := s.disk.List(s.dir)
	for _, name := range names {
		if info, err := s.disk.Stat(s.disk.PathJoin(s.dir, name)); err == nil && !info.IsDir() {
			bytes += uint64(info.Size())
		}
	}
	return bytes
}

// Free returns the bytes that are left on its disk, or 0 if that cannot be told.
func (s *Store) Free() uint64 {
	usage, _ := s.disk.GetDiskUsage(s.dir)
	return usage.AvailBytes
}

// CheckFiles reads every block of every table and run, and checks it against its checksum. Reading all keys
// would not: it passes over filters, and over values that newer ones have replaced.
func (s *Store) CheckFiles() error { return s.CheckFilesUntil(context.Background()) }

// CheckFilesUntil is like [Store.CheckFiles], and gives up at the next file once the context has ended.
func (s *Store) CheckFilesUntil(ctx context.Context) error {
	view := s.View()
	defer view.Close()
	for _, f := range view.snapshot.files {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err := f.run.Check(); err != nil {
			return fmt.Errorf("%s: %w", s.indexPath(f.number), err)
		}
	}
	levels, err := s.db.SSTables()
	for _, level := range levels {
		for _, table := range level {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			path := s.disk.PathJoin(s.dir, table.BackingSSTNum.String()+".sst")
			// A running server may have compacted the table away since it was listed.
			if err := s.checkTable(path); err != nil && (s.readOnly || !errors.Is(err, fs.ErrNotExist)) {
				return fmt.Errorf("%s: %w", path, err)
			}
		}
	}
	return err
}

func (s *Store) checkTable(path string) error {
	file, err := s.disk.Open(path)
	if err != nil {
		return err
	}
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	options := s.options()
	options.EnsureDefaults()
	reader, err := sstable.NewReader(context.Background(), readable, options.MakeReaderOptions())
	if err != nil {
		_ = readable.Close()
		return err
	}
	return errors.Join(reader.ValidateBlockChecksums(), reader.Close())
}
