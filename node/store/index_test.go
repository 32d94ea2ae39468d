package store

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// oldStore returns a disk with a store of data format 2, which has all its keys in Pebble.
func oldStore(t *testing.T) (*vfs.MemFS, model) {
	disk := vfs.NewCrashableMem()
	s := mustOpen(t, "data", disk)
	s.hasIndex = false
	s.Delete([]byte(indexKey))
	mark, _ := s.Get([]byte(ownerKey))
	binary.BigEndian.PutUint32(mark, 2)
	s.Set([]byte(ownerKey), mark)
	m := model{values: map[string]string{}}
	rng := rand.New(rand.NewPCG(3, 0))
	for range 200 {
		m.change(s, rng)
	}
	check(t, errors.Join(s.Commit(), s.Close()))
	return disk, m
}

func versionOf(s *Store) uint32 {
	mark, _ := s.Get([]byte(ownerKey))
	return binary.BigEndian.Uint32(mark)
}

func TestAnOldStoreOpensWholeWhereverItsMigrationIsCut(t *testing.T) {
	old, m := oldStore(t)
	disk := old.CrashClone(vfs.CrashCloneCfg{})
	var cuts []*vfs.MemFS
	cutting := make(chan struct{}, 1)
	rng := rand.New(rand.NewPCG(4, 0))
	migrated := mustOpen(t, "data", errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		cutting <- struct{}{}
		defer func() { <-cutting }()
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			cuts = append(cuts, disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * rng.IntN(3), RNG: rng}))
		}
		return nil
	})))
	if len(migrated.index.files) != 1 || !m.matches(migrated) {
		t.Fatal("the index has not moved whole")
	}
	check(t, migrated.Close())
	for i, cut := range cuts {
		s := mustOpen(t, "data", cut)
		if !m.matches(s) || versionOf(s) != formatVersion || s.CheckFiles() != nil {
			t.Fatalf("after a cut at write %d of %d, the store differs", i, len(cuts))
		}
		if _, _, err := s.db.Get([]byte(modelKey(3))); !errors.Is(err, pebble.ErrNotFound) {
			t.Fatalf("after a cut at write %d, Pebble still has the index: %v", i, err)
		}
		check(t, s.Close())
	}
}

// An earlier program would take the loaded store for its own, and find no records in it.
func TestAnOldStoreIsReadAsItIsAndItsDumpLoadsAsANewOne(t *testing.T) {
	disk, m := oldStore(t)
	from, err := open("data", Owner{}, disk, true)
	check(t, err)
	defer from.Close()
	to := mustOpen(t, "data", vfs.NewMem())
	defer to.Close()
	view := from.View()
	defer view.Close()
	view.Dump(func(key, value []byte) bool {
		to.Load(key, value)
		return true
	})
	check(t, to.Commit())
	if !m.matches(view) || !m.matches(to) || versionOf(from) != 2 || versionOf(to) != formatVersion {
		t.Fatalf("the copy differs, or has version %d", versionOf(to))
	}
}

// grow commits some keys of the index, and waits for the jobs that that begins.
func grow(s *Store, rng *rand.Rand) error {
	for range 20 {
		s.Set(binary.BigEndian.AppendUint64([]byte("s"), rng.Uint64()), nil)
	}
	err := s.Commit()
	s.background.Wait()
	return err
}

func indexFiles(t *testing.T, disk vfs.FS) []string {
	names, err := disk.List("data")
	check(t, err)
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, indexFilePrefix) })
}

func TestFilesThatAreMergedAwayLastAsLongAsAViewOfThem(t *testing.T) {
	disk := vfs.NewMem()
	s := mustOpen(t, "data", disk)
	defer s.Close()
	s.index.fileAt = 1
	rng := rand.New(rand.NewPCG(5, 0))
	for range 5 {
		check(t, grow(s, rng))
	}
	view := s.View()
	first := indexFiles(t, disk)[0]
	for range 60 {
		check(t, grow(s, rng))
	}
	count := 0
	view.Scan([]byte("s"), []byte("t"), func(_, _ []byte) bool {
		count++
		return true
	})
	if count != 100 || view.Err() != nil {
		t.Errorf("the view has %d keys: %v", count, view.Err())
	}
	view.Close()
	s.background.Wait()
	if left := indexFiles(t, disk); slices.Contains(left, first) || len(left) > 12 {
		t.Errorf("these are left: %v", left)
	}
}

func TestAnIndexFileWaitsForRoomAndAnyOtherFaultFailsTheStore(t *testing.T) {
	var fault atomic.Uint32
	s := mustOpen(t, "data", errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if errno := fault.Load(); errno != 0 && op.Kind == errorfs.OpFileSync && strings.Contains(op.Path, "INDEX") {
			return syscall.Errno(errno)
		}
		return nil
	})))
	defer s.Close()
	s.index.fileAt = 1
	rng := rand.New(rand.NewPCG(6, 0))
	fault.Store(uint32(syscall.ENOSPC))
	go func() {
		for !s.Full() {
			time.Sleep(time.Millisecond)
		}
		fault.Store(0)
	}()
	check(t, errors.Join(grow(s, rng), grow(s, rng)))
	fault.Store(uint32(syscall.EIO))
	if err := errors.Join(grow(s, rng), grow(s, rng)); !errors.Is(err, syscall.EIO) {
		t.Errorf("got %v", err)
	}
}
