package protocols

import (
	"bytes"
	"math"

	"google.golang.org/protobuf/encoding/protowire"

	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Kind says what a request does with its records.
type Kind = pb.RequestKind

// The kinds of request.
const (
	// KindAdd adds the records to a set.
	KindAdd = pb.RequestKind_REQUEST_KIND_ADD
	// KindAppend appends them to the author's single-writer ledger.
	KindAppend = pb.RequestKind_REQUEST_KIND_APPEND
	// KindOrder appends them to an ordered ledger.
	KindOrder = pb.RequestKind_REQUEST_KIND_ORDER
	// KindAccept accepts one leg of a deal.
	KindAccept = pb.RequestKind_REQUEST_KIND_ACCEPT
)

// MaxIndex keeps arithmetic on a ledger's indexes from overflowing.
const MaxIndex = 1 << 62

// Retry says what the nonce of a request to an ordered ledger stands for. It travels in the field of an
// append's first index, which servers that do not know of it ignore.
type Retry uint8

const (
	// RetryUnsaid is a nonce that may stand for a retry token. Its client knows of no [Outcome.Partial].
	RetryUnsaid Retry = iota
	// RetryResumable is a nonce that stands for a retry token. If an earlier request with that nonce
	// brought only its first records, its outcome is partial.
	RetryResumable
	// RetryNone is a random nonce, so servers need not remember it.
	RetryNone
)

// A Header is what a request says besides its records.
type Header struct {
	Author identity.PublicKey
	Nonce  identity.Nonce
	Kind   Kind
	Name   Name
	// First and Previous place an append: they are the index of its first record, and
	// the hash of the entry before that.
	First    uint64
	Previous Digest
	// Attachment is what an acceptance accepts.
	Attachment []byte
	// Leg is set if the request is a deal's leg, which no client signs.
	Leg *LegID
	// Retry is set only for an ordered ledger.
	Retry Retry
}

// Object returns what the request writes to.
func (h Header) Object() Object {
	if h.Kind == KindAppend {
		return Object{Kind: h.Kind, Name: h.Name, Owner: h.Author}
	}
	return Object{Kind: h.Kind, Name: h.Name}
}

func (h Header) proto() *pb.RequestHeader {
	m := &pb.RequestHeader{
		Version: requestVersion, Author: h.Author[:], Nonce: h.Nonce[:], Kind: h.Kind, Name: string(h.Name),
		Attachment: h.Attachment,
	}
	if h.Leg != nil {
		m.Leg = slices.Concat(h.Leg.Deal[:], []byte{h.Leg.Number})
	}
	if h.Kind == KindAppend {
		m.First = h.First
		m.Previous = h.Previous[:]
	}
	if h.Kind == KindOrder {
		m.First = uint64(h.Retry)
	}
	return m
}

var (
	errMalformedHeader = errors.New("the request's header is malformed")
	// errUnknownHeader covers a field of a later version too: what is signed must be understood whole.
	errUnknownHeader = errors.New("the request is of a version or kind that this server does not know")
)

// sizesField is the number of a header's list of record sizes.
const sizesField = 6

// decodeHeader does for a header what [pb.Unmarshal] would, at a third of the cost: the message
// shares memory with the bytes, and can stay on the stack.
func decodeHeader(encoded []byte, m *pb.RequestHeader) error {
	const version, author, nonce, kind, name, first, previous, attachment, leg = 1, 2, 3, 4, 5, 7, 8, 9, 10
	for fields := 0; len(encoded) > 0; fields++ {
		field, wire, tagSize := protowire.ConsumeTag(encoded)
		if tagSize < 0 || fields == maxHeaderFields {
			return errMalformedHeader
		}
		var number uint64
		var data []byte
		var size int
		switch isNumber := field == version || field == kind || field == first; {
		case isNumber && wire == protowire.VarintType:
			number, size = protowire.ConsumeVarint(encoded[tagSize:])
		case !isNumber && wire == protowire.BytesType && field <= leg:
			data, size = protowire.ConsumeBytes(encoded[tagSize:])
		default:
			return errUnknownHeader
		}
		if size < 0 || field != first && number > math.MaxInt32 {
			return errMalformedHeader
		}
		encoded = encoded[tagSize+size:]
		switch field {
		case version:
			m.Version = uint32(number)
		case author:
			m.Author = data
		case nonce:
			m.Nonce = data
		case kind:
			m.Kind = Kind(number)
		case name:
			m.Name = string(data)
		case sizesField:
			var err error
			m.Sizes, err = appendSizes(m.Sizes, data)
			if err != nil {
				return err
			}
		case first:
			m.First = number
		case previous:
			m.Previous = data
		case attachment:
			m.Attachment = bytes.Clone(data) // A header outlives its request's bytes.
		case leg:
			m.Leg = data
		}
	}
	return nil
}

// appendSizes counts a packed list before it makes room for it.
func appendSizes(sizes []uint32, packed []byte) ([]uint32, error) {
	count := countSizes(packed)
	if total := len(sizes) + count; total > MaxRequestRecords {
		return nil, badRecordCount(total)
	}
	sizes = slices.Grow(sizes, count)
	for len(packed) > 0 {
		size, n := protowire.ConsumeVarint(packed)
		if n < 0 || size > math.MaxUint32 {
			return nil, errMalformedHeader
		}
		sizes = append(sizes, uint32(size))
		packed = packed[n:]
	}
	return sizes, nil
}

// countSizes counts the bytes that end a varint.
func countSizes(packed []byte) (count int) {
	for _, b := range packed {
		if b < 0x80 {
			count++
		}
	}
	return count
}

// countRecords returns how many records an encoded header names, up to its first fault.
func countRecords(encoded []byte) (count int) {
	for range maxHeaderFields {
		field, wire, tagSize := protowire.ConsumeTag(encoded)
		if tagSize < 0 || wire == protowire.StartGroupType {
			break
		}
		size := protowire.ConsumeFieldValue(field, wire, encoded[tagSize:])
		if size < 0 {
			break
		}
		if field == sizesField && wire == protowire.BytesType {
			packed, _ := protowire.ConsumeBytes(encoded[tagSize:])
			count += countSizes(packed)
		}
		encoded = encoded[tagSize+size:]
	}
	return count
}

// AuthorIn returns the author in a request's encoded header.
func AuthorIn(header []byte) (identity.PublicKey, error) {
	var m pb.RequestHeader
	if err := decodeHeader(header, &m); err != nil {
		return identity.PublicKey{}, err
	}
	h, err := parseHeader(&m)
	return h.Author, err
}

func parseHeader(m *pb.RequestHeader) (h Header, err error) {
	if m.GetVersion() != requestVersion || m.GetKind() < KindAdd || m.GetKind() > KindAccept {
		return h, errUnknownHeader
	}
	if len(m.GetAuthor()) != len(h.Author) || len(m.GetNonce()) != len(h.Nonce) {
		return h, errors.New("the request has a bad author or nonce")
	}
	h = Header{Author: identity.PublicKey(m.GetAuthor()), Nonce: identity.Nonce(m.GetNonce()), Kind: m.GetKind()}
	if h.Kind == KindAppend {
		if m.GetFirst() == 0 || m.GetFirst() > MaxIndex || len(m.GetPrevious()) != DigestSize {
			return h, errors.New("the append has a bad index or hash")
		}
		h.First = m.GetFirst()
		h.Previous = Digest(m.GetPrevious())
	}
	if leg := m.GetLeg(); len(leg) > 0 {
		if len(leg) != DigestSize+1 || h.Kind != KindAdd && h.Kind != KindOrder || len(m.GetSizes()) != 1 {
			return h, errors.New("the leg is malformed")
		}
		h.Leg = &LegID{DealID(leg), leg[DigestSize]}
	}
	if h.Kind == KindOrder && m.GetFirst() <= uint64(RetryNone) {
		h.Retry = Retry(m.GetFirst())
	}
	if h.Kind == KindAccept {
		h.Attachment = m.GetAttachment()
	}
	h.Name, err = ParseName(m.GetName())
	return h, err
}
