package state

import (
	"encoding/binary"
	"slices"
	"sort"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// Sets, ledgers and deals outlast a change of members. All else belongs to one epoch: its batches, its accounts, and
// what is known of each request. So an epoch begins with none of that, and what was below its threshold is void.

// lasts reports whether keys with a tag are the same in every epoch.
func lasts(tag byte) bool {
	switch tag {
	case 0, tagName, tagEntry, tagHead, tagDeal, tagMatched, tagRecord, tagProvenance, tagParty, tagTimed, tagEpochs:
		return true
	}
	return false
}

// A scope is a storage as one epoch after the first sees it.
type scope struct {
	protocols.Reader
	epoch identity.Epoch
}

const scopeSize = 5

func (s scope) prefixed(key []byte) []byte {
	own := append(make([]byte, 0, scopeSize+len(key)), tagScope)
	return append(binary.BigEndian.AppendUint32(own, uint32(s.epoch)), key...)
}

func (s scope) key(key []byte) []byte {
	switch {
	case lasts(key[0]):
		return key
	case key[0] != tagSettled:
		return s.prefixed(key)
	}
	own := append(make([]byte, 0, len(key)+4), key...) // It keeps its tag, and so its place in the store's index.
	return binary.BigEndian.AppendUint32(own, uint32(s.epoch))
}

func (s scope) Get(key []byte) ([]byte, bool) { return s.Reader.Get(s.key(key)) }

func (s scope) Scan(from, to []byte, visit func(key, value []byte) bool) {
	if lasts(from[0]) {
		s.Reader.Scan(from, to, visit)
		return
	}
	s.Reader.Scan(s.prefixed(from), s.prefixed(to), func(key, value []byte) bool {
		return visit(key[scopeSize:], value)
	})
}

type writableScope struct {
	scope
	writer protocols.Writer
}

func (s writableScope) Set(key, value []byte)   { s.writer.Set(s.key(key), value) }
func (s writableScope) Append(key, more []byte) { s.writer.Append(s.key(key), more) }
func (s writableScope) Delete(key []byte)       { s.writer.Delete(s.key(key)) }
func (s writableScope) AppendLog(data []byte)   { s.writer.AppendLog(data) }

func viewOf(kv protocols.Reader) View {
	v := View{kv: kv, storage: kv, damage: new(error)}
	value, _ := kv.Get([]byte{tagEpochs})
	d := decoder{rest: value}
	for len(d.rest) > 0 {
		v.starts = append(v.starts, Place(d.number(anyNumber)))
	}
	if d.failed {
		v.damaged([]byte{tagEpochs})
	}
	return v.in(identity.Epoch(len(v.starts)))
}

func (v *View) in(e identity.Epoch) View {
	other := View{kv: v.storage, storage: v.storage, damage: v.damage, starts: v.starts, epoch: e}
	if e > 0 {
		other.kv = scope{v.storage, e}
	}
	return other
}

// Epoch returns the one that the view is of. Unless it came from [View.In], that is the storage's latest.
func (v *View) Epoch() identity.Epoch { return v.epoch }

// In returns a view of an epoch that the storage has begun. The two share their failures.
func (v *View) In(e identity.Epoch) *View {
	if e == v.epoch {
		return v
	}
	return new(v.in(e))
}

// EpochOf returns the epoch in which the request at a place was saved.
func (v *View) EpochOf(place Place) identity.Epoch {
	return identity.Epoch(sort.Search(len(v.starts), func(i int) bool { return v.starts[i] > place }))
}

// BeginEpoch ends the present one. The state must not be used again.
func (s *State) BeginEpoch() { s.kv.Append([]byte{tagEpochs}, appendNumbers(nil, s.kv.LogSize())) }

// Deliveries returns a number that grows with each batch that is delivered, through all epochs.
func (v *View) Deliveries(inThisEpoch uint64) uint64 { return uint64(v.epoch)<<44 + inThisEpoch }

// SaveChange keeps the record of package change.
func (s *State) SaveChange(record []byte) { s.kv.Set([]byte{tagChange}, record) }

// Change passes the record of package change, if there is one, to a function that reports whether it is sound.
func (v *View) Change(read func(record []byte) bool) {
	if record, found := v.kv.Get([]byte{tagChange}); found && !read(record) {
		v.damaged([]byte{tagChange})
	}
}

// SaveDecidedAttempt keeps how an attempt at a change has ended.
func (s *State) SaveDecidedAttempt(number uint64, record []byte) {
	s.kv.Set(appendWords([]byte{tagDecided}, number), record)
}

// DecidedAttempt returns what [State.SaveDecidedAttempt] has kept.
func (v *View) DecidedAttempt(number uint64) []byte {
	record, _ := v.kv.Get(appendWords([]byte{tagDecided}, number))
	return record
}

// DecidedAttempts is like [View.Change], for each of those in order.
func (v *View) DecidedAttempts(read func(record []byte) bool) {
	v.scanPrefix([]byte{tagDecided}, func(key, record []byte) bool {
		if !read(slices.Clone(record)) {
			v.damaged(key)
		}
		return v.Err() == nil
	})
}
