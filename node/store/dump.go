package store

import "bytes"

// dumpPart is how many bytes of the log one item of a dump has.
const dumpPart = 1 << 20

// Dump visits all that the view holds, until visit returns false: every key with its value, and
// then the log, in parts that have an empty key. The slices are valid only during the visit.
func (v *View) Dump(visit func(key, value []byte) bool) {
	more := true
	v.Scan(startOfKeys, endOfKeys, func(key, value []byte) bool {
		isLayout := bytes.HasPrefix(key, []byte(filedKey)) || bytes.HasPrefix(key, []byte(indexKey))
		more = isLayout || visit(key, value)
		return more
	})
	buffer := make([]byte, dumpPart)
	for offset := uint64(0); more && offset < v.LogSize(); offset += dumpPart {
		part := buffer[:min(dumpPart, v.LogSize()-offset)]
		more = v.ReadLog(part, offset) && visit(nil, part)
	}
}

// Load writes the next item of a [View.Dump].
func (s *Store) Load(key, value []byte) {
	switch {
	case len(key) == 0:
		s.AppendLog(value)
	case string(key) == ownerKey: // What is loaded is in today's format, whichever it was dumped from.
		s.Set(key, renewed(value))
	default:
		s.Set(key, value)
	}
}
