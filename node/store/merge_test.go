package store

import (
	"bytes"
	"encoding/binary"
	"runtime"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Each deal that brings a record appends a part to its value.
func TestAValueOfManyPartsIsReadInOnePass(t *testing.T) {
	s := mustOpen(t, "data", vfs.NewMem())
	defer s.Close()
	var want []byte
	for i := range uint64(20_000) {
		want = binary.BigEndian.AppendUint64(want, i)
		s.Append([]byte("k"), want[len(want)-8:])
	}
	if err := s.Commit(); err != nil {
		t.Fatal(err)
	}
	view := s.View()
	defer view.Close()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	got, _ := view.Get([]byte("k"))
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; !bytes.Equal(got, want) || allocated > 100*uint64(len(want)) {
		t.Errorf("to read %d of %d bytes took %d", len(got), len(want), allocated)
	}
}
