package state

import (
	"encoding/binary"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
)

func entryKey(l protocols.Object, index uint64) []byte {
	return binary.BigEndian.AppendUint64(ledgerKey(tagEntry, l), index)
}

// Head returns the last stored entry of a ledger.
func (v *View) Head(l protocols.Object) ledger.Head {
	key := ledgerKey(tagHead, l)
	value, found := v.kv.Get(key)
	if len(value) != 8+protocols.DigestSize {
		if found {
			v.damaged(key)
		}
		return ledger.Head{}
	}
	return ledger.Head{Length: binary.BigEndian.Uint64(value), Hash: protocols.Digest(value[8:])}
}

// AppendEntries stores records of a request that is in the log, from its record
// number skip on, as the count entries that follow the head. It returns the new head, for [State.SaveHead].
func (s *State) AppendEntries(head ledger.Head, place Place, r *protocols.Request, skip, count int) ledger.Head {
	if head.Length == 0 {
		s.addName(r.Object())
	}
	prefix := ledgerKey(tagEntry, r.Object())
	now := s.Now()
	for i := skip; i < skip+count; i++ {
		head = head.Next(r.IDs[i])
		s.value = appendLocation(append(append(s.value[:0], head.Hash[:]...), r.IDs[i][:]...), place, r.Spans[i])
		s.value = appendNumbers(s.value, uint64(now), s.deliveries)
		s.kv.Set(binary.BigEndian.AppendUint64(prefix, head.Length), s.value)
	}
	s.addProvenance(r, protocols.IndexSubject(head.Length))
	return head
}

// SaveHead keeps the last stored entry of a ledger.
func (s *State) SaveHead(l protocols.Object, head ledger.Head) {
	s.kv.Set(ledgerKey(tagHead, l), append(binary.BigEndian.AppendUint64(nil, head.Length), head.Hash[:]...))
}

// An Entry is a stored entry of a ledger.
type Entry struct {
	Hash  protocols.Digest
	ID    protocols.RecordID
	Place Place
	Span  protocols.Span
	// StoredAt is when it was stored, and Deliveries how many batches had been delivered by then. Both are zero if
	// it was stored in data format 2.
	StoredAt   protocols.Time
	Deliveries uint64
}

// Entries returns the stored entries first to last, which must exist.
func (v *View) Entries(l protocols.Object, first, last uint64) []Entry {
	var entries []Entry
	v.kv.Scan(entryKey(l, first), entryKey(l, last+1), func(key, value []byte) bool {
		if len(value) < 2*protocols.DigestSize {
			return false
		}
		e := Entry{Hash: protocols.Digest(value), ID: protocols.RecordID(value[protocols.DigestSize:])}
		var d decoder
		e.Place, e.Span, d.rest = v.cutLocation(key, value[2*protocols.DigestSize:])
		if len(d.rest) > 0 {
			e.StoredAt = d.time()
			e.Deliveries = d.number(anyNumber)
		}
		if d.failed {
			v.damaged(key)
		}
		entries = append(entries, e)
		return true
	})
	if uint64(len(entries)) != last+1-first {
		v.damaged(entryKey(l, first))
		return make([]Entry, last+1-first)
	}
	return entries
}

// EntryHash returns the hash of a stored entry, or of none for index 0.
func (v *View) EntryHash(l protocols.Object, index uint64) protocols.Digest {
	if index == 0 {
		return protocols.Digest{}
	}
	return v.Entries(l, index, index)[0].Hash
}

// AppendEntry appends an entry's record to out, and checks it against the chain.
func (v *View) AppendEntry(out []byte, previous ledger.Head, e Entry) []byte {
	start := len(out)
	out = v.appendSpan(out, e.Place, e.Span)
	if previous.Next(protocols.IDOf(out[start:])).Hash != e.Hash {
		v.damagedLog(e.Place)
	}
	return out
}
