package runs

import (
	"bytes"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/node/internal/memcap"
)

// randomKey returns one of some thousands, many of which are prefixes of others.
func randomKey(rng *rand.Rand) string {
	key := []byte(strings.Repeat("p", 1+6*rng.IntN(3)))
	for range rng.IntN(7) {
		key = append(key, []byte{0, 7, 0xff}[rng.IntN(3)])
	}
	return string(key)
}

// randomRun makes the same writes to a run and a model.
func randomRun(rng *rand.Rand, model map[string]string) *Run {
	var b Batch
	for range []int{1, 10, 2000}[rng.IntN(3)] {
		key := randomKey(rng)
		value := strings.Repeat(string(rune('a'+rng.IntN(26))), []int{0, 1, 9, 40}[rng.IntN(4)])
		switch kind := Kind(rng.IntN(int(kinds))); kind {
		case Set:
			model[key] = value
			b.Add(kind, []byte(key), []byte(value))
		case Append:
			model[key] += value
			b.Add(kind, []byte(key), []byte(value))
		default:
			delete(model, key)
			b.Add(kind, []byte(key), nil)
		}
	}
	return b.Seal()
}

func fileOf(t testing.TB, runs ...*Run) []byte {
	var file bytes.Buffer
	count, _ := Totals(runs)
	if err := Write(&file, count, Merged(runs, nil)); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func open(file []byte) (*Run, error) { return Open(bytes.NewReader(file), int64(len(file))) }

func TestRunsReadAsAMapWouldHoweverTheyAreMerged(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	model := map[string]string{}
	var all []*Run
	for range 40 {
		all = append(all, randomRun(rng, model))
		if from := rng.IntN(2 * len(all)); from < len(all) {
			merged, err := Merge(all[from:])
			if rng.IntN(2) == 0 {
				merged, err = open(fileOf(t, all[from:]...))
			}
			if err != nil {
				t.Fatal(err)
			}
			all = append(all[:from], merged)
		}
		expectLookUps(t, rng, all, model)
		expectScan(t, all, model, randomKey(rng))
	}
}

func expectLookUps(t *testing.T, rng *rand.Rand, all []*Run, model map[string]string) {
	keys := make([]string, 600)
	for i := range keys {
		keys[i] = randomKey(rng)
	}
	slices.Sort(keys[100:500])
	var r Reader
	r.Reset(all)
	for _, key := range keys {
		want, isHeld := model[key]
		if value, found, err := r.Get([]byte(key)); err != nil || found != isHeld || string(value) != want {
			t.Fatalf("%q is %q (%t, %v), and should be %q (%t)", key, value, found, err, want, isHeld)
		}
	}
}

func expectScan(t *testing.T, all []*Run, model map[string]string, from string) {
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(key string) bool { return key < from })
	var got []string
	err := Merged(all, []byte(from))(func(e *Entry) bool {
		if e.Kind != Delete {
			got = append(got, string(e.Key))
		}
		return string(e.Value) == model[string(e.Key)]
	})
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("a scan from %q has %d keys of %d: %v", from, len(got), len(want), err)
	}
}

func TestAnyFlippedByteOrCutInAFileIsNoticed(t *testing.T) {
	var b Batch
	for i := range 300 {
		b.Add(Set, []byte{1, byte(i), byte(i >> 8)}, make([]byte, 30))
	}
	file := fileOf(t, b.Seal())
	check := func(file []byte) error {
		r, err := open(file)
		if err != nil {
			return err
		}
		return r.Check()
	}
	if err := check(file); err != nil {
		t.Fatal(err)
	}
	for at := range file {
		file[at] ^= 1
		flipErr := check(file)
		file[at] ^= 1
		if cutErr := check(file[:at]); !errors.Is(flipErr, ErrMalformed) || !errors.Is(cutErr, ErrMalformed) {
			t.Fatalf("at byte %d, a flip gives %v and a cut %v", at, flipErr, cutErr)
		}
	}
}

func TestMergesKeepRunsFewAndRewriteLittle(t *testing.T) {
	const added, size = 5000, 4 << 20
	var all []*Run
	var rewritten uint64
	most := 0
	for range added {
		all = append(all, &Run{ends: []uint64{size}})
		most = max(most, len(all))
		if due := Due(all, math.MaxUint64); due > 0 {
			_, sum := Totals(all[len(all)-due:])
			all = append(all[:len(all)-due], &Run{ends: []uint64{sum}})
			rewritten += sum
		}
	}
	if times := rewritten / (added * size); most > 30 || times > 6 {
		t.Errorf("there were up to %d runs, and each byte was rewritten %d times", most, times)
	}
}

func FuzzFile(f *testing.F) {
	run := randomRun(rand.New(rand.NewPCG(2, 0)), map[string]string{})
	f.Add(fileOf(f, run))
	f.Add(run.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		memcap.Check(t, 64<<10+4*len(data), func() {
			if r, err := open(data); err == nil {
				_ = r.Check()
			}
			var e Entry
			for rest, err := cutEntry(data, &e); err == nil; {
				rest, err = cutEntry(rest, &e)
			}
		})
	})
}
