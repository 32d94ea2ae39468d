package store

import (
	"bytes"
	"io"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// merger concatenates, as Pebble's default does, and has its name, which a store remembers. The default copies all
// that it has for each older part, so to read a value of many parts takes it quadratic time.
var merger = &pebble.Merger{
	Name: pebble.DefaultMerger.Name,
	Merge: func(_, value []byte) (pebble.ValueMerger, error) {
		return &parts{newer: bytes.Clone(value)}, nil
	},
}

type parts struct {
	newer []byte
	// older is newest first.
	older [][]byte
}

func (p *parts) MergeNewer(value []byte) error {
	p.newer = append(p.newer, value...)
	return nil
}

func (p *parts) MergeOlder(value []byte) error {
	p.older = append(p.older, bytes.Clone(value))
	return nil
}

func (p *parts) Finish(bool) ([]byte, io.Closer, error) {
	if len(p.older) == 0 {
		return p.newer, nil, nil
	}
	slices.Reverse(p.older)
	return slices.Concat(append(p.older, p.newer)...), nil, nil
}
