package state

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/bdso-project/bdso/protocols"
)

// AddRecords puts the records of a request that is in the log into its set.
func (s *State) AddRecords(place Place, r *protocols.Request) {
	for _, i := range distinctInOrder(r.IDs) {
		s.value = appendLocation(s.value[:0], place, r.Spans[i])
		s.kv.Append(s.recordKey(r.Name, r.IDs[i]), s.value)
	}
	s.addName(r.Object())
	s.addProvenance(r, protocols.Digest(r.IDs[0]))
}

// distinctInOrder returns the indexes of the distinct IDs, in the order of the IDs.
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

// Has reports whether a set holds a record.
func (v *View) Has(set protocols.Name, id protocols.RecordID) bool {
	_, found := v.kv.Get(v.recordKey(set, id))
	return found
}

// Records returns a set's records in the order asked, end to end, with their sizes. It stops at
// the first that is not held, or once it has enough bytes. It reads in the order of the log.
func (v *View) Records(set protocols.Name, ids []protocols.RecordID, enough int) (data []byte, sizes []uint32) {
	type located struct {
		place  Place
		span   protocols.Span
		offset int
	}
	found := make([]located, 0, len(ids))
	total := 0
	for i := 0; i < len(ids) && total < enough; i++ {
		key := v.recordKey(set, ids[i])
		location, held := v.kv.Get(key)
		if !held {
			break
		}
		place, span, _ := v.cutLocation(key, location)
		found = append(found, located{place, span, total})
		sizes = append(sizes, span.Size)
		total += int(span.Size)
	}
	slices.SortFunc(found, func(a, b located) int {
		return cmp.Compare(a.place+Place(a.span.Offset), b.place+Place(b.span.Offset))
	})
	data = make([]byte, total)
	for _, l := range found {
		v.appendSpan(data[l.offset:l.offset], l.place, l.span)
	}
	rest := data
	for i, size := range sizes {
		if protocols.IDOf(rest[:size]) != ids[i] {
			v.damaged(v.recordKey(set, ids[i]))
		}
		rest = rest[size:]
	}
	return data, sizes
}

// Places returns where the requests that brought a record to a set are.
func (v *View) Places(set protocols.Name, id protocols.RecordID) []Place {
	key := v.recordKey(set, id)
	value, _ := v.kv.Get(key)
	return v.appendPlaces(nil, key, value)
}

// ScanPlaces is like [View.ScanIDs], with [View.Places] of each. They are valid only during the visit.
func (v *View) ScanPlaces(set protocols.Name, above []byte, visit func(id []byte, places []Place) bool) {
	var places []Place
	v.scanValuesAbove(appendSet(nil, set), above, len(protocols.RecordID{}), func(id, value []byte) bool {
		places = v.appendPlaces(places[:0], id, value)
		return visit(id, places)
	})
}

func (v *View) appendPlaces(places []Place, key, value []byte) []Place {
	for len(value) > 0 {
		var place Place
		place, _, value = v.cutLocation(key, value)
		places = append(places, place)
	}
	return places
}

// ScanIDs visits a set's record IDs above the given one, in ascending order.
func (v *View) ScanIDs(set protocols.Name, above []byte, visit func(id []byte) bool) {
	v.scanAbove(appendSet(nil, set), above, len(protocols.RecordID{}), visit)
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
	v.scanValuesAbove(prefix, above, width, func(suffix, _ []byte) bool { return visit(suffix) })
}

func (v *View) scanValuesAbove(prefix, above []byte, width int, visit func(suffix, value []byte) bool) {
	from := prefix
	if len(above) > 0 {
		from = slices.Concat(prefix, above, []byte{0})
	}
	v.kv.Scan(from, after(prefix), func(key, value []byte) bool {
		if len(key) != len(prefix)+width {
			v.damaged(key)
			return false
		}
		return visit(key[len(prefix):], value)
	})
}
