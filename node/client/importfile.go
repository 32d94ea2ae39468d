package client

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/exportfile"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// An ExportInfo describes an export that is whole.
type ExportInfo struct {
	Cluster identity.ClusterID
	Records uint64
	// Seal fits the export's lines, and has yet to be verified. It is nil for an export of one server's own store.
	Seal *Receipt
}

// ReadExport checks an export from end to end: each record against its ID, and all against the last line. If it is
// not as it was written, the error is [ErrInvalid]. Each, unless it is nil, is given every record's ID on the way.
func ReadExport(file io.Reader, each func(ID)) (ExportInfo, error) {
	return readExport(file, func(r exportfile.Record) error {
		if each != nil {
			each(r.ID)
		}
		return nil
	})
}

func readExport(file io.Reader, visit func(exportfile.Record) error) (ExportInfo, error) {
	contents, err := exportfile.Read(file, visit)
	if errors.As(err, new(exportfile.FormatError)) {
		err = invalid(err)
	}
	return ExportInfo{contents.Cluster, contents.Count, contents.Seal}, err
}

// An Imported says what became of one set or ledger of an export.
type Imported struct {
	Object
	// Records is how many the export has. Appended is how many of a ledger's were not there yet, and are now.
	Records  uint64 `json:"records"`
	Appended uint64 `json:"appended,omitzero"`
	// Skipped says why a ledger was left alone, if it was.
	Skipped string `json:"skipped,omitempty"`
}

// ImportOptions has what to tell during an import. Either may be nil.
type ImportOptions struct {
	// Progress is told how many records have been read.
	Progress func(done uint64)
	// Done is told of each set and ledger.
	Done func(Imported)
}

// ImportExport adds an export's sets, as this key. It continues each ordered ledger, and each single-writer ledger of
// this key's, whose entries here begin the export's. It leaves other ledgers alone. It is safe to repeat.
//
// It writes as it reads, and nothing can be taken back. So check the file with [ReadExport] first.
func (c *Client) ImportExport(ctx context.Context, file io.Reader, o ImportOptions) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var part importer
	var result Imported
	var done uint64
	finish := func() error {
		if part == nil {
			return nil
		}
		err := part.finish(&result)
		if err == nil && o.Done != nil {
			o.Done(result)
		}
		return err
	}
	_, err := readExport(file, func(r exportfile.Record) (err error) {
		if r.Chain.Length == 1 {
			if err := finish(); err != nil {
				return err
			}
			result = Imported{Object: objectOf(r.Object)}
			part, err = c.importerOf(ctx, r.Object)
		}
		result.Records++
		done++
		if o.Progress != nil {
			o.Progress(done)
		}
		if err != nil {
			return err
		}
		return part.take(r)
	})
	if err != nil {
		return err
	}
	return finish()
}

// An importer writes one part of an export.
type importer interface {
	take(exportfile.Record) error
	finish(*Imported) error
}

func (c *Client) importerOf(ctx context.Context, o protocols.Object) (importer, error) {
	switch {
	case o.Kind == protocols.KindAdd:
		s := &setImporter{records: make(chan []byte, 256), ended: make(chan struct{})}
		go func() {
			defer close(s.ended)
			s.err = c.Import(ctx, string(o.Name), s.records, func([]ID) error { return nil })
		}()
		return s, nil
	case o.Kind == protocols.KindAppend && o.Owner != c.Key():
		return &ledgerImporter{skipped: "only its owner's key can append to it"}, nil
	case o.Kind == protocols.KindOrder && !c.Cluster().Ordered():
		return &ledgerImporter{skipped: "ordered ledgers are off in this cluster"}, nil
	}
	l := &ledgerImporter{ctx: ctx, ledger: c.ledgerAt(o)}
	var err error
	if o.Kind == protocols.KindAppend {
		_, err = l.ledger.Resume(ctx) // An earlier import may have been cut short.
	}
	if err == nil {
		l.head, err = l.ledger.head(ctx)
	}
	return l, err
}

type setImporter struct {
	records chan []byte
	// err is set once ended is closed.
	err   error
	ended chan struct{}
}

func (s *setImporter) take(r exportfile.Record) error {
	select {
	case s.records <- r.Data:
		return nil
	case <-s.ended:
		return s.err
	}
}

func (s *setImporter) finish(*Imported) error {
	close(s.records)
	<-s.ended
	return s.err
}

// A ledgerImporter appends one request at a time, so that a repeat begins with the very request that was in flight.
type ledgerImporter struct {
	ctx    context.Context
	ledger *Ledger
	// head is the ledger's, and read that of the export's entries so far.
	head, read ledger.Head
	// waiting is the entries between the two.
	waiting  [][]byte
	size     int
	appended uint64
	skipped  string
}

const otherEntries = "the ledger here has other entries"

func (l *ledgerImporter) take(r exportfile.Record) error {
	if len(l.waiting) == protocols.MaxRequestRecords || l.size+len(r.Data) > MaxRecordSize {
		if err := l.flush(); err != nil {
			return err
		}
	}
	l.read = r.Chain
	switch {
	case l.skipped != "":
	case l.read.Length == l.head.Length && l.read != l.head:
		l.skipped = otherEntries
	case l.read.Length > l.head.Length:
		l.waiting = append(l.waiting, r.Data)
		l.size += len(r.Data)
	}
	return nil
}

func (l *ledgerImporter) flush() error {
	var once WriteOption
	if l.ledger.ordered() {
		once = Once(fmt.Sprintf("import %x", l.head.Hash[:]))
	}
	indexes, err := l.ledger.AppendMany(l.ctx, l.waiting, once)
	if err == nil && indexes[len(indexes)-1] != l.read.Length {
		const format = "another writer has appended to %s during the import, so entry %d went to index %d"
		name := l.ledger.object.Name
		err = fmt.Errorf("%w: "+format, ErrConflict, name, l.read.Length, indexes[len(indexes)-1])
	}
	l.appended += uint64(len(indexes))
	l.head = l.read
	l.waiting = nil
	l.size = 0
	return err
}

func (l *ledgerImporter) finish(result *Imported) (err error) {
	switch {
	case len(l.waiting) > 0:
		err = l.flush()
	case l.skipped == "" && l.read.Length < l.head.Length:
		var mark *ledger.Mark
		mark, err = l.ledger.mark(l.ctx, l.read.Length)
		if mark.Head != l.read {
			l.skipped = otherEntries
		}
	}
	result.Appended = l.appended
	result.Skipped = l.skipped
	return err
}
