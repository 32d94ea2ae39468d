package store

import (
	"bytes"
	"errors"
	"strings"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bdso-project/bdso/node/store/internal/runs"
)

// Every key lies between these. None is empty.
var startOfKeys, endOfKeys = []byte{0}, []byte{0xff}

// reader makes a [protocols.Reader] of a Pebble batch or snapshot, a log and an index.
type reader struct {
	source pebble.Reader
	log    logState
	// hasIndex is false only while the index is still in Pebble.
	hasIndex bool
	runs     []*runs.Run
	// finder is ready for the runs only if isFinding.
	finder    runs.Reader
	isFinding bool
	err       error
}

func (r *reader) setRuns(all []*runs.Run) {
	r.runs = all
	r.isFinding = false
}

func (r *reader) isIndexed(tag byte) bool {
	return r.hasIndex && strings.IndexByte(indexTags, tag) >= 0
}

func (r *reader) getIndexed(key []byte) ([]byte, bool) {
	if !r.isFinding {
		r.finder.Reset(r.runs)
		r.isFinding = true
	}
	value, found, err := r.finder.Get(key)
	r.note(describeIndexError(err))
	return value, found
}

// Scan is part of [protocols.Reader]. It cuts the range wherever its keys pass between the index and Pebble.
func (r *reader) Scan(from, to []byte, visit func(key, value []byte) bool) {
	more := true
	visitAndNote := func(key, value []byte) bool {
		more = visit(key, value)
		return more
	}
	for more && r.err == nil && bytes.Compare(from, to) < 0 {
		isIndexed := r.isIndexed(tagOf(from))
		end := to
		for tag := tagOf(from); tag < tagOf(to); tag++ {
			if r.isIndexed(tag+1) != isIndexed {
				end = []byte{tag + 1}
				break
			}
		}
		if isIndexed {
			r.scanIndex(from, end, visitAndNote)
		} else {
			r.scanPebble(from, end, visitAndNote)
		}
		from = end
	}
}

func (r *reader) scanIndex(from, to []byte, visit func(key, value []byte) bool) {
	err := runs.Merged(r.runs, from)(func(e *runs.Entry) bool {
		return bytes.Compare(e.Key, to) < 0 && (e.Kind == runs.Delete || visit(e.Key, e.Value))
	})
	r.note(describeIndexError(err))
}

func (r *reader) note(err error) {
	if r.err == nil {
		r.err = err
	}
}

// Err is part of [protocols.Reader].
func (r *reader) Err() error { return r.err }

// Get is part of [protocols.Reader].
func (r *reader) Get(key []byte) ([]byte, bool) {
	if r.isIndexed(tagOf(key)) {
		return r.getIndexed(key)
	}
	value, closer, err := r.source.Get(key)
	if err != nil {
		if !errors.Is(err, pebble.ErrNotFound) {
			r.note(err)
		}
		return nil, false
	}
	value = bytes.Clone(value)
	r.note(closer.Close())
	return value, true
}

func (r *reader) scanPebble(from, to []byte, visit func(key, value []byte) bool) {
	it, err := r.source.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		r.note(err)
		return
	}
	for more := it.First(); more; more = it.Next() {
		value, err := it.ValueAndErr()
		r.note(err)
		if err != nil || !visit(it.Key(), value) {
			break
		}
	}
	r.note(it.Close())
}
