// Package protocols holds the vocabulary that the rules share: names, records,
// requests, refusals and limits. The rules themselves are in its subpackages.
// None of them touches a socket, a disk or a clock, or starts a goroutine.
package protocols

import (
	"crypto/sha256"
	"encoding/base32"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/bdso-project/bdso/protocols/pb"
)

// A Name names a set or a ledger.
type Name string

// MaxNameLength is the longest name, in bytes.
const MaxNameLength = 64

func validName(text string) bool {
	for i, c := range []byte(text) {
		if (c < 'a' || c > 'z') && (c < '0' || c > '9') && (i == 0 || c != '.' && c != '_' && c != '-') {
			return false
		}
	}
	return text != "" && len(text) <= MaxNameLength
}

// ParseName checks that text is a name.
func ParseName(text string) (Name, error) {
	if !validName(text) {
		return "", fmt.Errorf("bad name %.80q: a name has 1 to 64 of a-z, 0-9, '.', '_' and '-', "+
			"and starts with a letter or digit", text)
	}
	return Name(text), nil
}

// A RecordID is the SHA-256 of a record. Its text form is the record's CIDv1
// (raw, SHA-256).
type RecordID [sha256.Size]byte

// cidPrefix is version 1, the raw codec, SHA-256 and its length.
const cidPrefix = "\x01\x55\x12\x20"

var cidEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// IDOf returns the ID of a record.
func IDOf(record []byte) RecordID { return sha256.Sum256(record) }

// maxCIDText is above the length of a record's CID in any base. Decoding base 58 takes time with the
// square of the length.
const maxCIDText = 512

// ParseRecordID reads a record's CID.
func ParseRecordID(text string) (RecordID, error) {
	if len(text) <= maxCIDText {
		c, err := cid.Decode(text)
		hash, isRecord := strings.CutPrefix(c.KeyString(), cidPrefix)
		if err == nil && isRecord && len(hash) == sha256.Size {
			return RecordID([]byte(hash)), nil
		}
	}
	return RecordID{}, fmt.Errorf("%.80q is not a record ID: one starts with bafkrei, as `add` prints it", text)
}

// AppendText appends the CID to b. It allocates nothing, as an import prints
// one for each record.
func (id RecordID) AppendText(b []byte) ([]byte, error) {
	var raw [len(cidPrefix) + sha256.Size]byte
	copy(raw[copy(raw[:], cidPrefix):], id[:])
	return cidEncoding.AppendEncode(append(b, 'b'), raw[:]), nil
}

// MarshalText writes the CID.
func (id RecordID) MarshalText() ([]byte, error) { return id.AppendText(nil) }

// UnmarshalText reads a CID.
func (id *RecordID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseRecordID(string(text))
	return err
}

// String returns the CID.
func (id RecordID) String() string {
	text, _ := id.AppendText(nil)
	return string(text)
}

// DigestSize is the length of a digest in bytes.
const DigestSize = sha256.Size

// A Digest identifies a request or a batch.
type Digest [DigestSize]byte

// String returns enough of the digest to tell it from others in a transcript.
func (d Digest) String() string { return hex.EncodeToString(d[:6]) }

// JoinHashes lays hashes end to end, as they travel.
func JoinHashes[H ~[sha256.Size]byte](hashes []H) []byte {
	out := make([]byte, 0, len(hashes)*sha256.Size)
	for _, h := range hashes {
		out = append(out, h[:]...)
	}
	return out
}

// SplitHashes undoes [JoinHashes], for at most limit hashes.
func SplitHashes[H ~[sha256.Size]byte](data []byte, limit int) ([]H, error) {
	if len(data)%sha256.Size != 0 || len(data)/sha256.Size > limit {
		return nil, fmt.Errorf("%d bytes are not a list of at most %d hashes", len(data), limit)
	}
	out := make([]H, len(data)/sha256.Size)
	for i := range out {
		out[i] = H(data[i*sha256.Size:])
	}
	return out, nil
}

// CutRecords splits records that travel end to end. The results share memory
// with the message.
func CutRecords(m *pb.Records) ([][]byte, error) {
	data := m.GetData()
	records := make([][]byte, len(m.GetSizes()))
	for i, size := range m.GetSizes() {
		if size > MaxRecordSize || int(size) > len(data) {
			return nil, errors.New("its records have bad sizes")
		}
		records[i] = data[:size:size]
		data = data[size:]
	}
	if len(data) > 0 {
		return nil, errors.New("its records have bytes to spare")
	}
	return records, nil
}
