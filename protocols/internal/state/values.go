package state

import (
	"encoding/binary"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

// The values that are written for every request are rows of uvarints, which cost a tenth of what
// protobuf messages do.
func appendNumbers(out []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		out = binary.AppendUvarint(out, n)
	}
	return out
}

// A decoder reads a value. Once it has failed, what it returns means nothing.
type decoder struct {
	rest   []byte
	failed bool
}

const anyNumber = 1<<64 - 1

func (d *decoder) number(most uint64) uint64 {
	value, n := binary.Uvarint(d.rest)
	if n <= 0 || value > most {
		d.rest = nil
		d.failed = true
		return 0
	}
	d.rest = d.rest[n:]
	return value
}

func (d *decoder) bytes(n int) (some []byte) {
	if n > len(d.rest) {
		d.rest = nil
		d.failed = true
		return nil
	}
	some = d.rest[:n]
	d.rest = d.rest[n:]
	return some
}

// A location is a record's place, offset and size.
func appendLocation(out []byte, place Place, span protocols.Span) []byte {
	return appendNumbers(out, uint64(place), uint64(span.Offset), uint64(span.Size))
}

// cutLocation reads the first location in a value.
func (v *View) cutLocation(key, value []byte) (place Place, span protocols.Span, rest []byte) {
	d := decoder{rest: value}
	place = Place(d.number(anyNumber))
	span = protocols.Span{
		Offset: uint32(d.number(protocols.MaxRequestSize)), Size: uint32(d.number(protocols.MaxRecordSize)),
	}
	if d.failed {
		v.damaged(key)
	}
	return place, span, d.rest
}

// A held is place, size, first index, kind, the name's length and the name; for an append, the
// owner; then the number of endorsements, and the member, incarnation and number of each.
func appendHeld(out []byte, h *Held) []byte {
	out = append(appendNumbers(out, uint64(h.Place), uint64(h.Size), h.First, uint64(h.Kind), uint64(len(h.Name))),
		h.Name...)
	if h.Kind == protocols.KindAppend {
		out = append(out, h.Owner[:]...)
	}
	out = appendNumbers(out, uint64(len(h.Endorsements)))
	for _, slot := range h.Endorsements {
		out = appendNumbers(out, uint64(slot.Member), uint64(slot.Incarnation), slot.Number)
	}
	return out
}

func (d *decoder) held() (h Held) {
	h.Place = Place(d.number(anyNumber))
	h.Size = uint32(d.number(protocols.MaxRequestSize))
	h.First = d.number(anyNumber)
	h.Kind = protocols.Kind(d.number(uint64(protocols.KindAccept)))
	h.Name = protocols.Name(d.bytes(int(d.number(protocols.MaxNameLength))))
	if h.Kind == protocols.KindAppend {
		copy(h.Owner[:], d.bytes(len(h.Owner)))
	}
	for range d.number(identity.MaxMembers * brb.MaxIncarnations) {
		origin := brb.Origin{
			Member:      identity.Member(d.number(identity.MaxMembers - 1)),
			Incarnation: brb.Incarnation(d.number(brb.MaxIncarnations - 1)),
		}
		h.Endorsements = append(h.Endorsements, origin.At(d.number(anyNumber)))
	}
	return h
}
