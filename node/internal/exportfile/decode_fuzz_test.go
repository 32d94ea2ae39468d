package exportfile

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/memcap"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// sample returns an export with a part of each kind: a local one, or one with a seal that nobody has signed.
func sample(t testing.TB, server identity.PublicKey) string {
	var out bytes.Buffer
	w := NewWriter(&out, identity.ClusterID{1}, server)
	var err error
	for _, o := range []protocols.Object{
		{Kind: protocols.KindAdd, Name: "a"},
		{Kind: protocols.KindAppend, Name: "a", Owner: identity.PublicKey{2}},
		{Kind: protocols.KindOrder, Name: "b"},
	} {
		for _, record := range [][]byte{{0xff}, []byte("two\nlines")} {
			err = errors.Join(err, w.Record(o, protocols.IDOf(record), record))
		}
	}
	var seal *receipt.Receipt
	if server == (identity.PublicKey{}) {
		claim := w.tally.total().Claim(true)
		seal = &receipt.Receipt{Version: receipt.Version, Cluster: identity.ClusterID{1}, Claim: claim}
	}
	if err := errors.Join(err, w.Close(seal)); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

// FuzzRead also writes again what it has read. A file has a part that repeats, which mutation would not find.
func FuzzRead(f *testing.F) {
	sealed := sample(f, identity.PublicKey{})
	lines := strings.SplitAfter(sealed, "\n")
	f.Add(sealed, "\r\n", uint16(5000), "")
	f.Add(sample(f, identity.PublicKey{3}), "", uint16(0), "")
	f.Add(lines[0], lines[1], uint16(1000), "")
	f.Add(lines[0]+`{"kind":"set","text":"`, `\u00e9`, uint16(5000), `"}`)
	f.Add(lines[0]+`{"kind":"seal","signatures":[`, `{},`, uint16(2000), `{}]}`)
	f.Add(lines[0]+`{"kind":"seal","authors":[`, `"",`, uint16(10000), `""]}`)
	f.Add(`{"kind":"export","version":`, `[`, uint16(5000), ``)
	f.Add("\xff\xfe", "\x00\x08", uint16(5000), "\r\x00")
	f.Fuzz(func(t *testing.T, start, repeated string, times uint16, end string) {
		file := start + strings.Repeat(repeated, min(int(times), 32<<10/max(len(repeated), 1))) + end
		var contents Contents
		var err error
		// A seal may have some 2,000 commas, each of which can take room for a signature.
		memcap.Check(t, 128*len(file)+3<<20, func() {
			contents, err = Read(strings.NewReader(file), func(Record) error { return nil })
		})
		if err != nil {
			if !errors.As(err, new(FormatError)) {
				t.Fatalf("a file that can be read gave %v", err)
			}
			return
		}
		w := NewWriter(io.Discard, contents.Cluster, contents.Server)
		_, err = Read(strings.NewReader(file), func(r Record) error { return w.Record(r.Object, r.ID, r.Data) })
		if err := errors.Join(err, w.Close(contents.Seal)); err != nil || w.tally.total().Count != contents.Count {
			t.Fatalf("its %d records cannot be written again: %v", contents.Count, err)
		}
	})
}
