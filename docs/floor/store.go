package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
)

// preallocated is how much of the log is written ahead. A sync is cheaper if the file's size has not changed.
const preallocated = 4 << 20

// A store is a log of requests, and an index from each record's hash to its place in the log.
type store struct {
	log   *os.File
	end   int64
	index *pebble.DB
}

type indexEntry struct {
	hash  [sha256.Size]byte
	place [8]byte
}

// quietLogger drops Pebble's notes, and keeps its errors.
type quietLogger struct{ pebble.Logger }

func (quietLogger) Infof(string, ...any) {}

func openStore(s settings, dir string) (*store, error) {
	// The index could be rebuilt from the log, so it needs no log of its own. Hashes do not compress.
	options := &pebble.Options{
		DisableWAL:            true,
		MemTableSize:          16 << 20,
		L0CompactionThreshold: 6,
		L0StopWritesThreshold: 64,
		Logger:                quietLogger{pebble.DefaultLogger},
	}
	options.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
	index, err := pebble.Open(filepath.Join(dir, "index"), options)
	if err != nil {
		return nil, err
	}
	log, err := os.Create(filepath.Join(dir, "requests"))
	if err != nil {
		return nil, errors.Join(err, index.Close())
	}
	opened := &store{log: log, index: index}
	if s.measuresLatency() {
		_, err := log.Write(make([]byte, preallocated))
		if err := errors.Join(err, log.Sync()); err != nil {
			return nil, errors.Join(err, opened.close())
		}
	}
	return opened, nil
}

func (s *store) close() error { return errors.Join(s.log.Close(), s.index.Close()) }

// save makes requests durable, and returns where they begin in the log.
func (s *store) save(requests []byte) (offset int64, _ error) {
	offset = s.end
	if _, err := s.log.WriteAt(requests, offset); err != nil {
		return 0, err
	}
	s.end += int64(len(requests))
	return offset, syncData(s.log)
}

// indexRecords indexes the records of requests that were saved at an offset.
func (s *store) indexRecords(requests []byte, size int, offset int64) error {
	entries := make([]indexEntry, 0, len(requests)/recordSize)
	for start := 0; start < len(requests); start += size {
		for at := start + headerSize; at < start+size; at += recordSize {
			entry := indexEntry{hash: sha256.Sum256(requests[at : at+recordSize])}
			binary.BigEndian.PutUint64(entry.place[:], uint64(offset)+uint64(at))
			entries = append(entries, entry)
		}
	}
	// Pebble inserts keys faster in order.
	slices.SortFunc(entries, func(a, b indexEntry) int { return bytes.Compare(a.hash[:], b.hash[:]) })
	batch := s.index.NewBatch()
	for i := range entries {
		if err := batch.Set(entries[i].hash[:], entries[i].place[:], nil); err != nil {
			return errors.Join(err, batch.Close())
		}
	}
	err := batch.Commit(pebble.NoSync)
	return errors.Join(err, batch.Close())
}
