package admin

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/node/internal/memcap"
)

// backupOf returns a backup with an item for each value.
func backupOf(values ...[]byte) []byte {
	out := bytes.NewBufferString(backupHeader)
	w := &backupWriter{Writer: bufio.NewWriter(out)}
	for i, value := range values {
		w.item(sectionFile+byte(i%sectionOrdered), []byte("key"), value)
	}
	_ = w.Flush()
	out.WriteByte(sectionEnd)
	sum := sha256.Sum256(out.Bytes())
	return append(out.Bytes(), sum[:]...)
}

// overstatedBackup ends in a key that claims to be of the largest size.
var overstatedBackup = binary.AppendUvarint(append([]byte(backupHeader), sectionStore), maxItem)

func ignoreItem(byte, []byte, []byte) error { return nil }

func TestABackupsLengthIsNotTakenOnTrust(t *testing.T) {
	memcap.Check(t, 128<<10, func() {
		if readBackup(bytes.NewReader(overstatedBackup), ignoreItem) == nil {
			t.Error("it was accepted")
		}
	})
}

func TestABackupsLargeItemsAreReadWhole(t *testing.T) {
	pattern := bytes.Repeat([]byte("1234567"), 200_000)
	want := [][]byte{pattern[:16<<10], pattern[:16<<10+1], pattern}
	var got [][]byte
	err := readBackup(bytes.NewReader(backupOf(want...)), func(_ byte, _, value []byte) error {
		got = append(got, value)
		return nil
	})
	if err != nil || !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("the items changed, or: %v", err)
	}
}

func FuzzBackup(f *testing.F) {
	f.Add(backupOf([]byte("version = 1"), []byte("value"), nil))
	f.Add(backupOf(make([][]byte, 1000)...))
	f.Add(backupOf(make([]byte, 20<<10)))
	f.Add(overstatedBackup)
	f.Fuzz(func(t *testing.T, data []byte) {
		memcap.Check(t, 6*len(data)+128<<10, func() { _ = readBackup(bytes.NewReader(data), ignoreItem) })
	})
}
