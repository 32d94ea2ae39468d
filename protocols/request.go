package protocols

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// MaxRecordSize is the largest record, in bytes.
	MaxRecordSize = 1 << 20
	// MaxRequestRecords is the most records under one signature.
	MaxRequestRecords = 4096
	// MaxRequestSize is the largest encoded request, in bytes: records that
	// total MaxRecordSize, and a header.
	MaxRequestSize = MaxRecordSize + maxHeaderSize + identity.SignatureSize + binary.MaxVarintLen32

	maxHeaderSize   = 64 << 10
	maxHeaderFields = 16
	requestVersion  = 1
)

// A Span says where a record lies in the bytes of its request.
type Span struct{ Offset, Size uint32 }

// A Request is one or more records under one client signature. It is well
// formed, and must not be changed.
type Request struct {
	Header
	// Digest identifies the request, signature included.
	Digest Digest
	// IDs and Spans have one element for each record.
	IDs   []RecordID
	Spans []Span
	// Bytes is the request as it travels and is stored.
	Bytes []byte

	signed Digest
}

// A VerifiedRequest is a request whose signature has been checked, or that was
// signed here. A server takes only these from clients.
type VerifiedRequest struct{ request *Request }

// Request returns the request.
func (v VerifiedRequest) Request() *Request { return v.request }

// SignRequest makes a request. It fills in the header's author.
func SignRequest(key *identity.Key, cluster identity.ClusterID, h Header, records [][]byte) (VerifiedRequest, error) {
	h.Author = key.Public()
	r, err := buildRequest(h, records)
	if err != nil {
		return VerifiedRequest{}, err
	}
	signature := key.Sign(identity.PurposeRequest, cluster, r.signed[:])
	copy(r.Bytes, signature[:])
	r.Digest = r.digest()
	return VerifiedRequest{r}, nil
}

// LegRequest makes the request that a deal's leg becomes. It is the same wherever it is made,
// so a leg lands once however many carriers bring it.
func LegRequest(leg LegID, party identity.PublicKey, into Object, record []byte) (*Request, error) {
	return buildRequest(Header{Author: party, Kind: into.Kind, Name: into.Name, Leg: &leg}, [][]byte{record})
}

func buildRequest(h Header, records [][]byte) (*Request, error) {
	header := h.proto()
	total := 0
	for _, record := range records {
		if err := CheckRecordSize(len(record)); err != nil {
			return nil, err
		}
		header.Sizes = append(header.Sizes, uint32(len(record)))
		total += len(record)
	}
	encoded := pb.Marshal(header)
	data := make([]byte, identity.SignatureSize, identity.SignatureSize+binary.MaxVarintLen32+len(encoded)+total)
	data = protowire.AppendBytes(data, encoded)
	for _, record := range records {
		data = append(data, record...)
	}
	return ParseRequest(data)
}

// CheckRecordSize refuses a record that is too large.
func CheckRecordSize(size int) error {
	if size > MaxRecordSize {
		return fmt.Errorf("a record of %d bytes is too large: the limit is 1 MiB (%d bytes)", size, MaxRecordSize)
	}
	return nil
}

// ParseRequest checks the form of a request, but not its signature. The result
// keeps data.
func ParseRequest(data []byte) (*Request, error) {
	if len(data) < identity.SignatureSize || len(data) > MaxRequestSize {
		return nil, fmt.Errorf("a request cannot have %d bytes", len(data))
	}
	body := data[identity.SignatureSize:]
	encoded, n := protowire.ConsumeBytes(body)
	if n < 0 || len(encoded) > maxHeaderSize {
		return nil, errors.New("the request's header has a bad length")
	}
	var header pb.RequestHeader
	if err := decodeHeader(encoded, &header); err != nil {
		return nil, err
	}
	h, err := parseHeader(&header)
	if err != nil {
		return nil, err
	}
	r := &Request{Header: h, Bytes: data, signed: sha256.Sum256(body)}
	if err := r.cutRecords(identity.SignatureSize+n, header.GetSizes()); err != nil {
		return nil, err
	}
	r.Digest = r.digest()
	return r, nil
}

func badRecordCount(count int) error {
	return fmt.Errorf("a request has 1 to %d records, not %d", MaxRequestRecords, count)
}

func (r *Request) cutRecords(offset int, sizes []uint32) error {
	if len(sizes) == 0 {
		return badRecordCount(0)
	}
	if total := len(r.Bytes) - offset; total > MaxRecordSize {
		return fmt.Errorf("the records of a request total at most %d bytes, not %d", MaxRecordSize, total)
	}
	r.IDs = make([]RecordID, len(sizes))
	r.Spans = make([]Span, len(sizes))
	for i, size := range sizes {
		if int64(size) > int64(len(r.Bytes)-offset) {
			return errors.New("the request is shorter than its records")
		}
		r.Spans[i] = Span{Offset: uint32(offset), Size: size}
		r.IDs[i] = IDOf(r.Record(i))
		offset += int(size)
	}
	if offset != len(r.Bytes) {
		return errors.New("the request is longer than its records")
	}
	return nil
}

// DigestOf returns the digest that an encoded request would have, for half of what it costs to parse it.
func DigestOf(data []byte) Digest {
	if len(data) < identity.SignatureSize {
		return Digest{}
	}
	r := Request{Bytes: data, signed: sha256.Sum256(data[identity.SignatureSize:])}
	return r.digest()
}

func (r *Request) digest() Digest {
	var both [identity.SignatureSize + DigestSize]byte
	copy(both[copy(both[:], r.Bytes[:identity.SignatureSize]):], r.signed[:])
	return sha256.Sum256(both[:])
}

// RequestOverhead and recordOverhead stand for the memory that a waiting request takes besides its
// bytes, so that budgets bound that too.
const (
	RequestOverhead = 1 << 10
	recordOverhead  = 40
)

// Cost returns what the request counts against a budget, in bytes.
func (r *Request) Cost() int { return len(r.Bytes) + RequestOverhead + recordOverhead*len(r.IDs) }

// RequestCost returns the [Request.Cost] that an encoded request would have. It neither checks the request
// nor allocates, so a server can charge for one before it is parsed.
func RequestCost(data []byte) int {
	header, _ := protowire.ConsumeBytes(data[min(len(data), identity.SignatureSize):])
	return len(data) + RequestOverhead + recordOverhead*min(countRecords(header), MaxRequestRecords)
}

// Record returns the bytes of the request's record i.
func (r *Request) Record(i int) []byte {
	span := r.Spans[i]
	return r.Bytes[span.Offset : span.Offset+span.Size : span.Offset+span.Size]
}

// Verify checks a request's signature. A leg has none: a server endorses one only if it has made
// it itself.
func (r *Request) Verify(cluster identity.ClusterID) error {
	if r.Leg == nil && !r.Author.Verify(identity.PurposeRequest, cluster, r.signed[:], identity.Signature(r.Bytes)) {
		return errSignature
	}
	return nil
}

// VerifyRequest checks the form and the signature of a request.
func VerifyRequest(cluster identity.ClusterID, data []byte) (VerifiedRequest, error) {
	r, err := ParseRequest(data)
	if err != nil {
		return VerifiedRequest{}, err
	}
	if err := r.Verify(cluster); err != nil {
		return VerifiedRequest{}, err
	}
	return VerifiedRequest{r}, nil
}

var errSignature = errors.New("the request's signature is wrong, or is for another cluster")

// minBatch is the fewest signatures that are cheaper to check together.
const minBatch = 3

// VerifyRequests is [VerifyRequest] for each of many, and faster.
func VerifyRequests(cluster identity.ClusterID, encoded [][]byte) ([]VerifiedRequest, []error) {
	verified := make([]VerifiedRequest, len(encoded))
	errs := make([]error, len(encoded))
	if len(encoded) < minBatch {
		for i, data := range encoded {
			verified[i], errs[i] = VerifyRequest(cluster, data)
		}
		return verified, errs
	}
	batch := identity.NewBatch(len(encoded))
	var batched []int
	for i, data := range encoded {
		r, err := ParseRequest(data)
		verified[i] = (VerifiedRequest{r})
		errs[i] = err
		if err == nil && r.Leg == nil {
			batch.Add(r.Author, identity.PurposeRequest, cluster, r.signed[:], identity.Signature(data))
			batched = append(batched, i)
		}
	}
	for j, valid := range batch.Verify() {
		if !valid {
			verified[batched[j]] = VerifiedRequest{}
			errs[batched[j]] = errSignature
		}
	}
	return verified, errs
}
