package state

import (
	"encoding/binary"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Place is where a request starts in this server's log. A request is written there once, after
// its length (4 bytes) and its digest, and sets and ledgers point into it. The log has no
// checksums: whatever is read from it is checked against a digest, an ID or a chain.
type Place uint64

const labelSize = 4 + protocols.DigestSize

// SaveRequest writes a request to the log.
func (s *State) SaveRequest(r *protocols.Request) Held {
	place := Place(s.kv.LogSize())
	s.value = append(binary.BigEndian.AppendUint32(s.value[:0], uint32(len(r.Bytes))), r.Digest[:]...)
	s.kv.AppendLog(s.value)
	s.kv.AppendLog(r.Bytes)
	return Held{Place: place, Size: uint32(len(r.Bytes)), Object: r.Object()}
}

// label returns the digest and the length of the request at a place.
func (v *View) label(place Place) (protocols.Digest, uint32) {
	var label [labelSize]byte
	if !v.kv.ReadLog(label[:], uint64(place)) || binary.BigEndian.Uint32(label[:]) > protocols.MaxRequestSize {
		v.damagedLog(place)
		return protocols.Digest{}, 0
	}
	return protocols.Digest(label[4:]), binary.BigEndian.Uint32(label[:])
}

// Request reads a request from the log and checks it against its digest. It
// returns nil if the store is damaged.
func (v *View) Request(h Held, digest protocols.Digest) *protocols.Request {
	r, err := protocols.ParseRequest(v.appendSpan(nil, h.Place, protocols.Span{Size: h.Size}))
	if err != nil || r.Digest != digest {
		v.damagedLog(h.Place)
		return nil
	}
	return r
}

// Encoded is like [View.Request], for a request that is only to be passed on.
func (v *View) Encoded(h Held, digest protocols.Digest) []byte {
	data := v.appendSpan(nil, h.Place, protocols.Span{Size: h.Size})
	if protocols.DigestOf(data) != digest {
		v.damagedLog(h.Place)
		return nil
	}
	return data
}

// DigestAt returns the digest of the request at a place.
func (v *View) DigestAt(place Place) protocols.Digest {
	digest, _ := v.label(place)
	return digest
}

// RequestAt is like [View.Request], given only the place.
func (v *View) RequestAt(place Place) *protocols.Request {
	digest, size := v.label(place)
	return v.Request(Held{Place: place, Size: size}, digest)
}

// AuthorAt returns the author of the request at a place. It reads only the header, which it therefore cannot check.
func (v *View) AuthorAt(place Place) identity.PublicKey {
	const enoughForLength = identity.SignatureSize + binary.MaxVarintLen32
	_, size := v.label(place)
	start := v.appendSpan(nil, place, protocols.Span{Size: min(size, enoughForLength)})
	length, n := binary.Uvarint(start[min(len(start), identity.SignatureSize):])
	if n <= 0 || length > uint64(size) {
		v.damagedLog(place)
		return identity.PublicKey{}
	}
	span := protocols.Span{Offset: uint32(identity.SignatureSize + n), Size: uint32(length)}
	author, err := protocols.AuthorIn(v.appendSpan(nil, place, span))
	if err != nil {
		v.damagedLog(place)
	}
	return author
}

// ScanLog visits every request in the log, oldest first, until the store proves damaged.
func (v *View) ScanLog(visit func(Place, *protocols.Request)) {
	for place := Place(0); uint64(place) < v.kv.LogSize() && v.Err() == nil; {
		if r := v.RequestAt(place); r != nil {
			visit(place, r)
			place += Place(labelSize + len(r.Bytes))
		}
	}
}

func (v *View) appendSpan(out []byte, place Place, span protocols.Span) []byte {
	start := len(out)
	out = slices.Grow(out, int(span.Size))[:start+int(span.Size)]
	if !v.kv.ReadLog(out[start:], uint64(place)+labelSize+uint64(span.Offset)) {
		v.damagedLog(place)
	}
	return out
}
