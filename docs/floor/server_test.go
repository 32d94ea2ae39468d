package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"
)

type fakeStream struct {
	io.Reader
	io.Writer
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func setUp(t *testing.T, s settings) (_ *store, requests []byte) {
	disk, err := openStore(s, t.TempDir())
	check(t, err)
	t.Cleanup(func() { check(t, disk.close()) })
	requests, err = signRequests(t.Context(), s)
	check(t, err)
	return disk, requests
}

func TestTheIndexFindsEachAcknowledgedRecordInTheLog(t *testing.T) {
	s := settings{window: 8, records: 6, per: 2, index: true}
	disk, requests := setUp(t, s)
	var replies bytes.Buffer
	first := bytes.NewReader(requests[:s.requestSize()])
	rest := bytes.NewReader(requests[s.requestSize():])
	check(t, answer(s, disk, fakeStream{io.MultiReader(first, rest), &replies}))
	if !bytes.Equal(replies.Bytes(), []byte{1, 2}) {
		t.Errorf("it acknowledged groups of %v", replies.Bytes())
	}
	for r := range slices.Chunk(requests, s.requestSize()) {
		for record := range slices.Chunk(r[headerSize:], recordSize) {
			hash := sha256.Sum256(record)
			place, closer, err := disk.index.Get(hash[:])
			check(t, err)
			logged := make([]byte, recordSize)
			_, err = disk.log.ReadAt(logged, int64(binary.BigEndian.Uint64(place)))
			check(t, errors.Join(err, closer.Close()))
			if !bytes.Equal(logged, record) {
				t.Errorf("the index of %x points at other bytes", hash)
			}
		}
	}
}

func TestAWrongSignatureIsNeitherSavedNorAcknowledged(t *testing.T) {
	for _, records := range []int{1, 3} { // Alone, and in a batch.
		s := settings{window: 8, records: records, per: 1}
		disk, requests := setUp(t, s)
		requests[len(requests)-1] ^= 1
		var replies bytes.Buffer
		err := answer(s, disk, fakeStream{bytes.NewReader(requests), &replies})
		if !errors.Is(err, errSignature) || replies.Len() > 0 || disk.end > 0 {
			t.Errorf("of %d: %v, with replies %v and %d bytes saved", records, err, replies.Bytes(), disk.end)
		}
	}
}
