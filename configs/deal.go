package configs

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"unicode/utf8"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

// A Deal is several parties' records, which land in their targets all or none. Two deals are the
// same if these fields are, however their files are laid out.
type Deal struct {
	// Label tells two like deals apart.
	Label string
	// Coordinator is the cluster that stores the acceptances. Zero means the party's own.
	Coordinator identity.ClusterID
	// Helpers, if it is set, carry the legs in place of the coordinator's servers.
	Helpers *deal.Helpers
	Legs    []Leg
}

// A Leg is one party's record, and where it goes: into either Set or Ordered.
type Leg struct {
	Party identity.PublicKey
	// Cluster is the target's ID. Zero means the coordinator.
	Cluster      identity.ClusterID
	Set, Ordered string
	Record       []byte
	// RecordFile is the path, from the deal's file, that Record was read from, if it was.
	RecordFile string
}

// Terms checks the deal, and returns what its parties sign. Own is the party's cluster.
func (d *Deal) Terms(own identity.ClusterID) (*deal.Terms, error) {
	t := &deal.Terms{Label: d.Label, Coordinator: cmp.Or(d.Coordinator, own), Helpers: d.Helpers}
	for i, l := range d.Legs {
		into := protocols.Object{Kind: protocols.KindAdd, Name: protocols.Name(l.Set)}
		if l.Ordered != "" {
			into = protocols.Object{Kind: protocols.KindOrder, Name: protocols.Name(l.Ordered)}
		}
		if (l.Set == "") == (l.Ordered == "") {
			return nil, fmt.Errorf("leg %d needs exactly one of set and ordered", i+1)
		}
		if err := protocols.CheckRecordSize(len(l.Record)); err != nil {
			return nil, fmt.Errorf("leg %d: %w", i+1, err)
		}
		t.Legs = append(t.Legs, deal.Leg{
			Party: l.Party, Target: cmp.Or(l.Cluster, t.Coordinator), Into: into, Record: protocols.IDOf(l.Record),
			Size: uint32(len(l.Record)),
		})
	}
	return t, t.Seal()
}

type dealFile struct {
	Version     int          `toml:"version"`
	Label       string       `toml:"label"`
	Coordinator string       `toml:"coordinator,omitempty"`
	Helpers     *helpersFile `toml:"helpers,omitempty"`
	Legs        []legFile    `toml:"leg"`
}

type helpersFile struct {
	Set  string   `toml:"set"`
	Keys []string `toml:"keys"`
}

type legFile struct {
	Party      string  `toml:"party"`
	Cluster    string  `toml:"cluster,omitempty"`
	Set        string  `toml:"set,omitempty"`
	Ordered    string  `toml:"ordered,omitempty"`
	Ledger     string  `toml:"ledger,omitempty"`
	Record     *string `toml:"record,omitempty"`
	RecordFile string  `toml:"record_file,omitempty"`
}

// ErrSingleWriterTarget explains why a leg cannot go to a single-writer ledger.
var ErrSingleWriterTarget = errors.New("a single-writer ledger cannot be a target, since its owner could fill or " +
	"freeze the index after the match: use an ordered ledger or a set")

// LoadDeal reads a deal's file, and the record files that it names.
func LoadDeal(path string) (*Deal, error) {
	return loadFile(path, func(text []byte) (*Deal, error) {
		return ParseDeal(text, func(name string) ([]byte, error) { return ReadRecordFile(filepath.Dir(path), name) })
	})
}

// ReadRecordFile reads a file that a deal names. Deals come from other parties, and a leg's record
// is published; so the file must lie in or below the deal's own directory.
func ReadRecordFile(dir, name string) ([]byte, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer func() { _ = root.Close() }()
	if info, err := root.Stat(name); err != nil || !info.Mode().IsRegular() {
		return nil, fmt.Errorf("record_file %.200q must be a file in or below the deal's directory", name)
	}
	file, err := root.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	record, err := io.ReadAll(io.LimitReader(file, protocols.MaxRecordSize+1))
	if len(record) > protocols.MaxRecordSize {
		return nil, fmt.Errorf("record_file %.200q is too large: the limit is 1 MiB (%d bytes)", name,
			protocols.MaxRecordSize)
	}
	return record, err
}

// ParseDeal reads the text of a deal's file. It gets record files from read.
func ParseDeal(text []byte, read func(name string) ([]byte, error)) (*Deal, error) {
	file, err := decodeTOML[dealFile](text, maxItems)
	if err != nil {
		return nil, err
	}
	d := &Deal{Label: file.Label}
	if err := parseOptionalID(&d.Coordinator, file.Coordinator); err != nil {
		return nil, err
	}
	if file.Helpers != nil {
		d.Helpers = &deal.Helpers{Set: protocols.Name(file.Helpers.Set)}
		d.Helpers.Keys, err = parseAll(file.Helpers.Keys, identity.ParsePublicKey)
		if err != nil {
			return nil, fmt.Errorf("helpers: %w", err)
		}
	}
	for i, l := range file.Legs[:min(len(file.Legs), deal.MaxLegs+1)] {
		leg, err := l.parse(read)
		if err != nil {
			return nil, fmt.Errorf("leg %d: %w", i+1, err)
		}
		d.Legs = append(d.Legs, leg)
	}
	_, err = d.Terms(identity.ClusterID{})
	return d, err
}

func optionalID(id identity.ClusterID) string {
	if id == (identity.ClusterID{}) {
		return ""
	}
	return id.String()
}

func parseOptionalID(id *identity.ClusterID, text string) error {
	if text == "" {
		return nil
	}
	return id.UnmarshalText([]byte(text))
}

func (f legFile) parse(read func(string) ([]byte, error)) (l Leg, err error) {
	l = Leg{Set: f.Set, Ordered: f.Ordered, RecordFile: f.RecordFile}
	l.Party, err = identity.ParsePublicKey(f.Party)
	if err != nil {
		return l, err
	}
	switch {
	case f.Ledger != "":
		return l, ErrSingleWriterTarget
	case (f.Record == nil) == (f.RecordFile == ""):
		return l, errors.New("it needs exactly one of record and record_file")
	case f.Record != nil:
		l.Record = []byte(*f.Record)
	default:
		l.Record, err = read(f.RecordFile)
	}
	return l, cmp.Or(err, parseOptionalID(&l.Cluster, f.Cluster))
}

// Encode returns the text of the deal's file. A record that is not text must have a RecordFile.
func (d *Deal) Encode() ([]byte, error) {
	file := dealFile{Version: formatVersion, Label: d.Label, Coordinator: optionalID(d.Coordinator)}
	if d.Helpers != nil {
		file.Helpers = &helpersFile{Set: string(d.Helpers.Set)}
		for _, key := range d.Helpers.Keys {
			file.Helpers.Keys = append(file.Helpers.Keys, key.String())
		}
	}
	for i, l := range d.Legs {
		leg := legFile{
			Party: l.Party.String(), Cluster: optionalID(l.Cluster), Set: l.Set, Ordered: l.Ordered,
			RecordFile: l.RecordFile,
		}
		if l.RecordFile == "" {
			leg.Record = new(string(l.Record))
			if !utf8.Valid(l.Record) {
				return nil, fmt.Errorf("leg %d: its record is not text, so it must come from a file", i+1)
			}
		}
		file.Legs = append(file.Legs, leg)
	}
	return encodeTOML("# A bdso deal: every record lands, or none does. Pass this file to each party.\n# `bdso-peer "+
		"deal show` explains it, and `bdso-peer deal accept` signs it.", file), nil
}
