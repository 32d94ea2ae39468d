package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bdso-project/bdso/protocols"
)

// A model is what a store should hold.
type model struct {
	values map[string]string
	log    []byte
}

func (m model) clone() model { return model{maps.Clone(m.values), slices.Clip(m.log)} }

const modelKeys = 24

// modelKey returns keys of Pebble's and of the index's.
func modelKey(i int) string { return fmt.Sprintf("%c%d", "abcdefs"[i%7], i) }

// matches asks for each key before it scans, since a scan makes all staged writes readable.
func (m model) matches(r protocols.Reader) bool {
	for i := range modelKeys {
		want, held := m.values[modelKey(i)]
		if value, found := r.Get([]byte(modelKey(i))); found != held || string(value) != want {
			return false
		}
	}
	scanned := map[string]string{}
	log := make([]byte, len(m.log))
	r.Scan([]byte("a"), []byte("z"), func(key, value []byte) bool {
		scanned[string(key)] = string(value)
		return true
	})
	half := len(log) / 2
	return maps.Equal(scanned, m.values) && r.LogSize() == uint64(len(log)) &&
		!r.ReadLog(make([]byte, 1), r.LogSize()) &&
		r.ReadLog(log[:half], 0) && r.ReadLog(log[half:], uint64(half)) && bytes.Equal(log, m.log) && r.Err() == nil
}

// change makes one random write to the model and the store.
func (m *model) change(s *Store, rng *rand.Rand) {
	switch key, value := modelKey(rng.IntN(modelKeys)), fmt.Sprint(rng.Uint32()); rng.IntN(4) {
	case 0:
		m.values[key] = value
		s.Set([]byte(key), []byte(value))
	case 1:
		m.values[key] += value
		s.Append([]byte(key), []byte(value))
	case 2:
		delete(m.values, key)
		s.Delete([]byte(key))
	default:
		data := bytes.Repeat([]byte(value), []int{1, 1, 30, 30, 30, 3000, 3000, maxTail / 8}[rng.IntN(8)])
		m.log = append(m.log, data...)
		s.AppendLog(data)
	}
}

func TestAPowerCutAtAnyMomentLeavesAWholeCommit(t *testing.T) {
	seeds := uint64(12)
	if testing.Short() {
		seeds = 3
	}
	for seed := range seeds {
		rng := rand.New(rand.NewPCG(seed, 0))
		disk := vfs.NewCrashableMem()
		durable := model{values: map[string]string{}}
		for range 6 {
			disk, durable = runUntilCut(t, rng, disk, durable)
		}
	}
}

// runUntilCut returns what a power cut leaves of the disk, some operations into a commit, and what that holds.
func runUntilCut(t *testing.T, rng *rand.Rand, disk *vfs.MemFS, durable model) (*vfs.MemFS, model) {
	var fuse atomic.Int64
	var cut atomic.Pointer[vfs.MemFS]
	crash := vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * rng.IntN(3), RNG: rand.New(rand.NewPCG(rng.Uint64(), 0))}
	s := mustOpen(t, "data", errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && fuse.Add(-1) == 0 {
			cut.Store(disk.CrashClone(crash))
		}
		return nil
	})))
	defer s.Close()
	s.index.fileAt = []int{1, 200, defaultFileAt}[rng.IntN(3)]
	fuse.Store(1 + rng.Int64N(150))
	for latest := durable.clone(); ; durable = latest.clone() {
		view := s.View()
		for range 1 + rng.IntN(12) {
			latest.change(s, rng)
			if rng.IntN(8) == 0 && !latest.matches(s) {
				t.Fatal("the writer does not see its own writes")
			}
		}
		if err := s.Commit(); err != nil || !durable.matches(view) || !latest.matches(s) {
			t.Fatalf("a commit changed an earlier view, or lost a write: %v", err)
		}
		view.Close()
		if cut.Load() == nil {
			continue
		}
		after := mustOpen(t, "data", cut.Load().CrashClone(vfs.CrashCloneCfg{}))
		defer after.Close()
		for _, m := range []model{latest, durable} {
			if m.matches(after) {
				return cut.Load(), m
			}
		}
		t.Fatal("after the cut, the store has neither the last commit nor the one before")
	}
}

func TestADumpLoadsIntoAnEqualStore(t *testing.T) {
	from := mustOpen(t, "data", vfs.NewMem())
	to := mustOpen(t, "data", vfs.NewMem())
	defer from.Close()
	defer to.Close()
	m := model{values: map[string]string{}}
	rng := rand.New(rand.NewPCG(1, 0))
	for len(m.log) < 2*dumpPart || len(from.saving.pieces) == 0 {
		m.change(from, rng)
		check(t, from.Commit())
	}
	view := from.View()
	defer view.Close()
	view.Dump(func(key, value []byte) bool {
		to.Load(key, value)
		return true
	})
	check(t, to.Commit())
	if !m.matches(to) {
		t.Fatal("the copy differs")
	}
}

func TestAStoreThatHasLostPartOfItsLogIsRefused(t *testing.T) {
	for name, damage := range map[string]func(string) error{"cut": func(path string) error {
		return os.Truncate(path, maxTail)
	}, "removed": os.Remove} {
		dir := t.TempDir()
		s := mustOpen(t, dir, nil)
		s.AppendLog(make([]byte, maxTail+1))
		check(t, errors.Join(s.Commit(), s.Close(), damage(filepath.Join(dir, logName))))
		if _, err := Open(dir, Owner{}, nil); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), logName) {
			t.Errorf("with its log %s: %v", name, err)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
