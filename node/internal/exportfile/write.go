// Package exportfile writes and reads exports. docs/receipts.md has the format.
package exportfile

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"strconv"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// A Header is the first line.
type Header struct {
	Version int                `json:"version"`
	Kind    receipt.Kind       `json:"kind"`
	Cluster identity.ClusterID `json:"cluster"`
	// Server is set if the export is of one server's own store. It then has no seal.
	Server identity.PublicKey `json:"server,omitzero"`
}

// An end is the last line of an export that has no seal. It shows that nothing was lost by accident.
type end struct {
	Kind  receipt.Kind `json:"kind"`
	Count uint64       `json:"count"`
	Hash  receipt.Hash `json:"hash"`
}

const (
	kindHeader receipt.Kind = "export"
	kindEnd    receipt.Kind = "end"
)

// A tally follows the records of an export as they pass.
type tally struct {
	done    receipt.Tally
	part    protocols.Object
	records ledger.Head
}

// add reports whether the record begins a part.
func (t *tally) add(o protocols.Object, id protocols.RecordID) (isFirst bool) {
	if o != t.part {
		*t = tally{done: t.total(), part: o}
	}
	t.records = t.records.Next(id)
	return t.records.Length == 1
}

func (t *tally) total() receipt.Tally { return t.done.With(t.part, t.records) }

func (t *tally) end() end {
	claim := t.total().Claim(false)
	return end{kindEnd, claim.Count, claim.Hash}
}

// A Writer writes one export.
type Writer struct {
	out   *bufio.Writer
	tally tally
	// prefix begins each line of the present part.
	prefix, line []byte
}

// NewWriter begins an export. Server is zero unless that is a local one.
func NewWriter(out io.Writer, cluster identity.ClusterID, server identity.PublicKey) *Writer {
	w := &Writer{out: bufio.NewWriterSize(out, 256<<10)}
	writeLine(w.out, Header{receipt.Version, kindHeader, cluster, server})
	return w
}

// writeLine leaves any error to the next write.
func writeLine[T any](out *bufio.Writer, value T) {
	_ = json.MarshalWrite(out, value)
	_ = out.WriteByte('\n')
}

// Record writes the next record. Those of one part must come together, and a ledger's from its first on.
func (w *Writer) Record(o protocols.Object, id protocols.RecordID, record []byte) error {
	if isFirst := w.tally.add(o, id); isFirst {
		w.prefix = fmt.Appendf(w.prefix[:0], `{"kind":"%s","name":"%s"`, receipt.ClaimOf(o, 0, id).Kind, o.Name)
		if o.Kind == protocols.KindAppend {
			w.prefix = fmt.Appendf(w.prefix, `,"owner":"%s"`, o.Owner)
		}
	}
	line := w.line[:0]
	line = append(line, w.prefix...)
	if o.Kind != protocols.KindAdd {
		line = strconv.AppendUint(append(line, `,"index":`...), w.tally.records.Length, 10)
	}
	line, _ = id.AppendText(append(line, `,"id":"`...))
	if isSafeText(record) {
		line, _ = jsontext.AppendQuote(append(line, `","text":`...), record)
	} else {
		line = append(base64.StdEncoding.AppendEncode(append(line, `","base64":"`...), record), '"')
	}
	line = append(line, "}\n"...)
	w.line = line
	_, err := w.out.Write(w.line)
	return err
}

// isSafeText is false for DEL and the C1 controls, which JSON lets through and terminals obey.
func isSafeText(record []byte) bool {
	for i, b := range record {
		if b == 0x7f || b == 0xc2 && i+1 < len(record) && record[i+1] < 0xa0 {
			return false
		}
	}
	return utf8.Valid(record)
}

// Close ends the export: with its seal, or if that is nil, as a local one.
func (w *Writer) Close(seal *receipt.Receipt) error {
	switch {
	case seal == nil:
		writeLine(w.out, w.tally.end())
	case seal.Claim != w.tally.total().Claim(seal.Whole):
		return fmt.Errorf("the servers sealed another export, of %d records: try again", seal.Count)
	default:
		writeLine(w.out, seal)
	}
	return w.out.Flush()
}
