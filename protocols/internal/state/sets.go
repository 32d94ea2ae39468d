package state

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/bdso-project/bdso/protocols"
)

// AddRecords puts the records of a request that is in the log into its set.
func (s *State) AddRecords(place Place, r *protocols.Request) {
	prefix := setPrefix(r.Name)
	var value []byte
	for _, i := range distinctInOrder(r.IDs) {
		value = appendLocation(value[:0], place, r.Spans[i])
		s.kv.Append(append(prefix, r.IDs[i][:]...), value)
	}
	s.addName(r.Object())
	s.addProvenance(r, protocols.Digest(r.IDs[0]))
}

// distinctInOrder returns the indexes of the distinct IDs, in the order of the IDs,
// which is also the order in which storage takes them fastest.
func distinctInOrder(ids []protocols.RecordID) []int {
	order := make([]int, len(ids))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return bytes.Compare(ids[a][:], ids[b][:]) })
	return slices.CompactFunc(order, func(a, b int) bool { return ids[a] == ids[b] })
}

func (s *State) addName(o protocols.Object) {
	if o != s.lastNamed {
		s.lastNamed = o
		s.kv.Set(append([]byte{tagName}, o.Key()...), nil)
	}
}

func appendLocation(out []byte, place Place, span protocols.Span) []byte {
	for _, n := range [...]uint64{uint64(place), uint64(span.Offset), uint64(span.Size)} {
		out = binary.AppendUvarint(out, n)
	}
	return out
}

// cutLocation reads the first location in a value.
func (v *View) cutLocation(key, value []byte) (place Place, span protocols.Span, rest []byte) {
	var fields [3]uint64
	for i := range fields {
		field, n := binary.Uvarint(value)
		if n <= 0 || i > 0 && field > protocols.MaxRequestSize {
			v.damaged(key)
			return 0, span, nil
		}
		fields[i], value = field, value[n:]
	}
	return Place(fields[0]), protocols.Span{Offset: uint32(fields[1]), Size: uint32(fields[2])}, value
}

// Has reports whether a set holds a record.
func (v *View) Has(set protocols.Name, id protocols.RecordID) bool {
	_, found := v.kv.Get(append(setPrefix(set), id[:]...))
	return found
}

// Records returns a set's records in the order asked, end to end, with their sizes. It stops at
// the first that is not held, or once it has enough bytes. It reads in the order of the log.
func (v *View) Records(set protocols.Name, ids []protocols.RecordID, enough int) (data []byte, sizes []uint32) {
	type located struct {
		place         Place
		span          protocols.Span
		index, offset int
	}
	var found []located
	prefix, total := setPrefix(set), 0
	key := prefix
	for i := 0; i < len(ids) && total < enough; i++ {
		key = append(key[:len(prefix)], ids[i][:]...)
		location, held := v.kv.Get(key)
		if !held {
			break
		}
		place, span, _ := v.cutLocation(key, location)
		found, sizes, total = append(found, located{place, span, i, total}), append(sizes, span.Size), total+int(span.Size)
	}
	slices.SortFunc(found, func(a, b located) int {
		return cmp.Or(cmp.Compare(a.place, b.place), cmp.Compare(a.span.Offset, b.span.Offset))
	})
	data = make([]byte, total)
	for _, l := range found {
		if protocols.IDOf(v.appendSpan(data[l.offset:l.offset], l.place, l.span)) != ids[l.index] {
			v.damaged(append(prefix, ids[l.index][:]...))
		}
	}
	return data, sizes
}

// Places returns where the requests that brought a record to a set are.
func (v *View) Places(set protocols.Name, id protocols.RecordID) (places []Place) {
	key := append(setPrefix(set), id[:]...)
	for value, _ := v.kv.Get(key); len(value) > 0; {
		var place Place
		place, _, value = v.cutLocation(key, value)
		places = append(places, place)
	}
	return places
}

// ScanIDs visits a set's record IDs above the given one, in ascending order.
func (v *View) ScanIDs(set protocols.Name, above []byte, visit func(id []byte) bool) {
	v.scanAbove(setPrefix(set), above, len(protocols.RecordID{}), visit)
}

// ScanNames visits the catalogue's keys above the given one, in ascending order.
func (v *View) ScanNames(above []byte, visit func(key []byte) bool) {
	v.scanAbove([]byte{tagName}, above, protocols.ObjectKeySize, visit)
}

// HasName reports whether the catalogue has a key.
func (v *View) HasName(key []byte) bool {
	_, found := v.kv.Get(append([]byte{tagName}, key...))
	return found
}

func (v *View) scanAbove(prefix, above []byte, width int, visit func(suffix []byte) bool) {
	from := prefix
	if len(above) > 0 {
		from = slices.Concat(prefix, above, []byte{0})
	}
	v.kv.Scan(from, after(prefix), func(key, _ []byte) bool {
		if len(key) != len(prefix)+width {
			v.damaged(key)
			return false
		}
		return visit(key[len(prefix):])
	})
}
