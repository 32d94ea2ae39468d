package state

import (
	"bytes"
	"encoding/binary"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// An Open is an append that is held, and is neither stored nor dead.
type Open struct {
	Place       Place
	First, Last uint64
}

func appendWords(out []byte, words ...uint64) []byte {
	for _, word := range words {
		out = binary.BigEndian.AppendUint64(out, word)
	}
	return out
}

func openKey(l protocols.Object, place Place) []byte {
	return appendWords(ledgerKey(tagOpen, l), uint64(place))
}

func parkedRunKey(l protocols.Object, o Open) []byte {
	return appendWords(ledgerKey(tagParkedRun, l), o.First, uint64(o.Place))
}

// ledgerIn reads the ledger that a key starts with, and returns the rest of the key.
func (v *View) ledgerIn(key []byte) (l protocols.Object, rest []byte) {
	const nameAt = 1 + len(identity.PublicKey{})
	name, rest, found := bytes.Cut(key[min(nameAt, len(key)):], []byte{0})
	if !found {
		v.damaged(key)
		return l, nil
	}
	return protocols.Object{
		Kind: protocols.KindAppend, Name: protocols.Name(name), Owner: identity.PublicKey(key[1:]),
	}, rest
}

// SaveOpen keeps an open append that is pending.
func (s *State) SaveOpen(l protocols.Object, o Open) {
	s.kv.Set(openKey(l, o.Place), appendWords(nil, o.First, o.Last))
}

// DeleteOpen undoes [State.SaveOpen].
func (s *State) DeleteOpen(l protocols.Object, place Place) { s.kv.Delete(openKey(l, place)) }

// Open returns a ledger's open appends that are pending, oldest first.
func (v *View) Open(l protocols.Object) (all []Open) {
	v.scanOpen(ledgerKey(tagOpen, l), func(_ protocols.Object, o Open) { all = append(all, o) })
	return all
}

// ScanOpen visits what [State.SaveOpen] has kept, of every ledger.
func (v *View) ScanOpen(visit func(protocols.Object, Open)) { v.scanOpen([]byte{tagOpen}, visit) }

func (v *View) scanOpen(prefix []byte, visit func(protocols.Object, Open)) {
	v.scanPrefix(prefix, func(key, value []byte) bool {
		l, place := v.ledgerIn(key)
		if len(place) != 8 || len(value) != 16 {
			v.damaged(key)
			return false
		}
		word := binary.BigEndian.Uint64
		visit(l, Open{Place: Place(word(place)), First: word(value), Last: word(value[8:])})
		return true
	})
}

// SaveParkedRun keeps an open append that has left memory.
func (s *State) SaveParkedRun(l protocols.Object, o Open) {
	s.kv.Set(parkedRunKey(l, o), appendWords(nil, o.Last))
}

// DeleteParkedRun undoes [State.SaveParkedRun].
func (s *State) DeleteParkedRun(l protocols.Object, o Open) { s.kv.Delete(parkedRunKey(l, o)) }

// ParkedRuns returns a ledger's parked appends in the order of their first indexes: at most limit of them,
// from just past one, and only those that start no later than an index.
func (v *View) ParkedRuns(l protocols.Object, past Open, index uint64, limit int) (some []Open) {
	from := append(parkedRunKey(l, past), 0)
	v.kv.Scan(from, parkedRunKey(l, Open{First: index + 1}), func(key, value []byte) bool {
		if len(key) != len(from)-1 || len(value) != 8 {
			v.damaged(key)
			return false
		}
		word := binary.BigEndian.Uint64
		some = append(some, Open{
			Place: Place(word(key[len(key)-8:])), First: word(key[len(key)-16:]), Last: word(value),
		})
		return len(some) < limit
	})
	return some
}

func bondKey(l protocols.Object, previous protocols.Digest) []byte {
	return append(ledgerKey(tagBond, l), previous[:]...)
}

// SaveBond keeps the hash of the only entry that this server may endorse after another.
func (s *State) SaveBond(l protocols.Object, previous, next protocols.Digest) {
	s.kv.Set(bondKey(l, previous), next[:])
}

// Bond returns what [State.SaveBond] has kept.
func (v *View) Bond(l protocols.Object, previous protocols.Digest) (next protocols.Digest, found bool) {
	value, found := v.kv.Get(bondKey(l, previous))
	if found && len(value) != len(next) {
		v.damaged(bondKey(l, previous))
	}
	copy(next[:], value)
	return next, found
}

// SaveSearch notes that a ledger's parked appends are to be searched.
func (s *State) SaveSearch(l protocols.Object) { s.kv.Set(ledgerKey(tagSearch, l), nil) }

// DeleteSearch undoes [State.SaveSearch].
func (s *State) DeleteSearch(l protocols.Object) { s.kv.Delete(ledgerKey(tagSearch, l)) }

// NextSearch returns the ledger to be searched that follows one, going round to the first after the last.
func (v *View) NextSearch(last protocols.Object) (l protocols.Object, found bool) {
	for _, from := range [][]byte{after(ledgerKey(tagSearch, last)), {tagSearch}} {
		v.kv.Scan(from, []byte{tagSearch + 1}, func(key, _ []byte) bool {
			l, _ = v.ledgerIn(key)
			found = true
			return false
		})
		if found {
			break
		}
	}
	return l, found
}
