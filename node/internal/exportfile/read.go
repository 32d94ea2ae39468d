package exportfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/go-json-experiment/json"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// maxLine has room for a record of which every byte is escaped, and for the other fields.
const maxLine = 7 * protocols.MaxRecordSize

// ErrNewer marks an export of a later version.
var ErrNewer = newerError{}

type newerError struct{}

func (newerError) Error() string {
	return "the export is of a newer version than this program's: upgrade bdso-peer"
}

func (newerError) Is(target error) bool { return target == receipt.ErrNewer }

// A FormatError says where an export is not as it was written.
type FormatError struct{ error }

func (e FormatError) Unwrap() error { return e.error }

// A Record is one line of an export.
type Record struct {
	protocols.Object
	ID   protocols.RecordID
	Data []byte
	// Chain is that of its part, up to and including it.
	Chain ledger.Head
}

// Contents describe an export that has been read to its end.
type Contents struct {
	Header
	// Seal is nil if the export is a local one. It fits the lines, but its signatures have not been checked.
	Seal  *receipt.Receipt
	Count uint64
}

// IsHeader reports whether a line is meant as the first of an export.
func IsHeader(line []byte) bool { return kindOf(line) == kindHeader }

func kindOf(line []byte) receipt.Kind {
	var head struct {
		Kind receipt.Kind `json:"kind"`
	}
	_ = json.Unmarshal(line, &head)
	return head.Kind
}

type reader struct {
	Contents
	tally   tally
	isEnded bool
}

// Read passes on each record, which visit may keep. None can be trusted before Read has returned.
func Read(file io.Reader, visit func(Record) error) (Contents, error) {
	var r reader
	source := &watchedReader{Reader: file}
	for line, err := range configs.Lines(source, "", maxLine) {
		if source.failure != nil {
			return Contents{}, source.failure
		}
		if err != nil {
			return Contents{}, FormatError{err}
		}
		record, err := r.take(bytes.TrimSpace(line.Text))
		if err != nil {
			return Contents{}, FormatError{fmt.Errorf("line %d: %w", line.Number, err)}
		}
		if record == nil {
			continue
		}
		if err := visit(*record); err != nil {
			return Contents{}, err
		}
	}
	switch {
	case r.Version == 0:
		return Contents{}, FormatError{errors.New("it is empty")}
	case !r.isEnded:
		return Contents{}, FormatError{errors.New("it is cut short: its last line is missing")}
	}
	r.Count = r.tally.total().Count
	return r.Contents, nil
}

// A watchedReader tells a file that cannot be read from one that is wrong.
type watchedReader struct {
	io.Reader
	failure error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		w.failure = err
	}
	return n, err
}

func (r *reader) take(line []byte) (*Record, error) {
	switch {
	case len(line) == 0:
		return nil, nil
	case r.Version == 0:
		return nil, r.takeHeader(line)
	case r.isEnded:
		return nil, errors.New("it follows the export's last line")
	}
	record, err := r.takeRecord(line)
	if err == nil {
		return record, nil
	}
	if kind := kindOf(line); kind == receipt.KindSeal || kind == kindEnd {
		r.isEnded = true
		return nil, r.takeLast(line)
	}
	return nil, err
}

func decodeLine[T any](line []byte, into *T) error {
	if err := json.Unmarshal(line, into, json.RejectUnknownMembers(true)); err != nil {
		return errors.New(protocols.Printable(err.Error()))
	}
	return nil
}

func (r *reader) takeHeader(line []byte) error {
	var head struct {
		Version int `json:"version"`
	}
	switch {
	case !IsHeader(line):
		return errors.New("an export begins with a line of the kind export; for other JSON lines, use add --jsonl")
	case json.Unmarshal(line, &head) != nil:
		return errors.New("its version is not written as a whole number")
	case head.Version > receipt.Version:
		return ErrNewer
	case head.Version != receipt.Version:
		return fmt.Errorf("there is no export of version %d", head.Version)
	}
	return decodeLine(line, &r.Header)
}

type recordLine struct {
	Kind   receipt.Kind `json:"kind"`
	Name   string       `json:"name"`
	Owner  string       `json:"owner"`
	Index  uint64       `json:"index"`
	ID     string       `json:"id"`
	Text   *string      `json:"text"`
	Base64 *[]byte      `json:"base64"`
}

func (r *reader) takeRecord(text []byte) (*Record, error) {
	var line recordLine
	if err := decodeLine(text, &line); err != nil {
		return nil, err
	}
	o, err := line.object()
	record := &Record{Object: o}
	switch {
	case err != nil:
		return nil, err
	case (line.Text == nil) == (line.Base64 == nil):
		return nil, errors.New("it needs exactly one of text and base64")
	case line.Text != nil:
		record.Data = []byte(*line.Text)
	default:
		record.Data = *line.Base64
	}
	record.ID = protocols.IDOf(record.Data)
	if record.ID.String() != line.ID {
		return nil, errors.New("its record does not match its id")
	}
	previous := r.tally.part
	isFirst := r.tally.add(o, record.ID)
	record.Chain = r.tally.records
	if isFirst && o.Key() < previous.Key() || o.Kind != protocols.KindAdd && line.Index != record.Chain.Length {
		return nil, errors.New("it is out of order, or a line before it is missing")
	}
	return record, protocols.CheckRecordSize(len(record.Data))
}

func (l recordLine) object() (o protocols.Object, err error) {
	claim := receipt.Claim{Kind: l.Kind}
	claim.Name, err = protocols.ParseName(l.Name)
	if err == nil && l.Kind == receipt.KindLedger {
		claim.Owner, err = identity.ParsePublicKey(l.Owner)
	}
	o = claim.Object()
	if o.Kind == 0 || l.Kind != receipt.KindLedger && l.Owner != "" || l.Kind == receipt.KindSet && l.Index != 0 {
		return o, errors.New("its fields do not fit its kind")
	}
	return o, err
}

var errTally = errors.New("its count and hash do not fit the lines above: one was dropped, added or changed")

func (r *reader) takeLast(line []byte) (err error) {
	if r.Server != (identity.PublicKey{}) {
		var last end
		if err := decodeLine(line, &last); err != nil || last == r.tally.end() {
			return err
		}
		return errTally
	}
	r.Seal, err = receipt.Parse(line)
	switch {
	case err != nil:
		return err
	case r.Seal.Cluster != r.Cluster:
		return errors.New("the seal is of another cluster than the first line names")
	case r.Seal.Claim != r.tally.total().Claim(r.Seal.Whole):
		return errTally
	}
	return nil
}
