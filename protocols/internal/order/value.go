package order

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Value is what one height decides: some requests, in order, with their admissions.
type Value struct {
	Metadata
	encoded *votingpb.Value
	digest  protocols.Digest
	// smartBFT marks a value in SmartBFT's form. Of its metadata, only the height is known.
	smartBFT bool

	// requests is nil until the payload has been split, and checked is set once the admissions have been.
	requests []*protocols.Request
	checked  bool
}

// Metadata places a value.
type Metadata struct {
	Height tendermint.Height
	// Proposer made the value, and leads the next height. Servers may decide one value in different
	// rounds, so the round cannot say who leads.
	Proposer identity.Member
	// History is the hash of all that was decided before.
	History protocols.Digest
}

// metadataMark begins any metadata that is not in SmartBFT's form.
var metadataMark = []byte{0}

func (m Metadata) encode() []byte {
	fields := &votingpb.Metadata{Height: uint64(m.Height), Proposer: uint32(m.Proposer), History: m.History[:]}
	return slices.Concat(metadataMark, pb.Marshal(fields))
}

// Digest is part of [tendermint.Value].
func (v *Value) Digest() protocols.Digest { return v.digest }

// Proto returns the value as it travels.
func (v *Value) Proto() *votingpb.Value { return v.encoded }

func digestOf(m *votingpb.Value) protocols.Digest {
	hash := sha256.New()
	hash.Write(make([]byte, 8))
	for _, part := range [][]byte{m.GetMetadata(), m.GetHeader(), m.GetPayload()} {
		hash.Write(binary.BigEndian.AppendUint64(nil, uint64(len(part))))
		hash.Write(part)
	}
	return protocols.Digest(hash.Sum(nil))
}

// NewValue returns the value of some requests.
func NewValue(metadata Metadata, requests []Admitted) *Value {
	v := &Value{Metadata: metadata, encoded: encodeRequests(requests), checked: true}
	v.encoded.Metadata = metadata.encode()
	v.digest = digestOf(v.encoded)
	v.requests = make([]*protocols.Request, len(requests))
	for i, r := range requests {
		v.requests[i] = r.Request
	}
	return v
}

// encodeRequests returns a value with no metadata.
func encodeRequests(requests []Admitted) *votingpb.Value {
	var header pb.Admissions
	included := map[admissionID]bool{}
	size := 0
	for _, r := range requests {
		size += protowire.SizeBytes(len(r.Request.Bytes))
		for _, a := range r.admissions {
			if !included[a.admissionID] {
				included[a.admissionID] = true
				header.Admissions = append(header.Admissions, a.encoded)
			}
		}
	}
	payload := make([]byte, 0, size)
	for _, r := range requests {
		payload = protowire.AppendBytes(payload, r.Request.Bytes)
	}
	return &votingpb.Value{Header: pb.Marshal(&header), Payload: payload}
}

// ParseValue reads a value's metadata and works out its digest. The rest is read when it is needed.
func ParseValue(committee *identity.Committee, m *votingpb.Value) (*Value, error) {
	tooLarge := len(m.GetHeader())+len(m.GetPayload()) > maxValueBytes || len(m.GetMetadata()) > maxMetadata
	if tooLarge || pb.HasUnknown(m) {
		return nil, errors.New("a value is too large")
	}
	fields, marked := bytes.CutPrefix(m.GetMetadata(), metadataMark)
	v := &Value{encoded: m, digest: digestOf(m), smartBFT: !marked}
	if v.smartBFT {
		var metadata votingpb.SmartBFTMetadata
		err := pb.Unmarshal(fields, &metadata, maxMetadata)
		v.Height = tendermint.Height(metadata.GetHeight())
		return v, err
	}
	var metadata votingpb.Metadata
	if err := pb.Unmarshal(fields, &metadata, maxMetadata); err != nil {
		return nil, err
	}
	v.Height = tendermint.Height(metadata.GetHeight())
	v.Proposer = identity.Member(metadata.GetProposer())
	copy(v.History[:], metadata.GetHistory())
	if !committee.All().Has(v.Proposer) || !bytes.Equal(v.encode(), m.GetMetadata()) {
		return nil, errors.New("a value's metadata is malformed")
	}
	return v, nil
}

// Requests splits the payload. It accepts only the shortest encoding, since the payload is rebuilt
// from the stored requests when a decision is passed on.
func (v *Value) Requests() ([]*protocols.Request, error) {
	if v.requests != nil {
		return v.requests, nil
	}
	recordsLeft := maxValueRecords
	if v.smartBFT {
		recordsLeft = math.MaxInt
	}
	requests := []*protocols.Request{}
	for payload := v.encoded.GetPayload(); len(payload) > 0; {
		data, n := protowire.ConsumeBytes(payload)
		if n != protowire.SizeBytes(len(data)) || len(requests) == maxValueRequests {
			return nil, errors.New("a value's payload is malformed")
		}
		r, err := protocols.ParseRequest(data)
		if err != nil {
			return nil, err
		}
		recordsLeft -= len(r.IDs)
		if r.Kind != protocols.KindOrder || recordsLeft < 0 {
			return nil, errors.New("a value has a request of another kind, or too many records")
		}
		requests = append(requests, r)
		payload = payload[n:]
	}
	v.requests = requests
	return requests, nil
}

// Admitted checks all of a value that does not depend on the ledgers, and returns its requests.
//
// Every server keeps a decided value for good, so a leader gets little room to pad one. It has some
// request, none twice, and at most f+1 admissions for each: all different, and each naming one.
// SmartBFT's values were not held to that.
func (v *Value) Admitted(committee *identity.Committee) ([]Admitted, error) {
	requests, err := v.Requests()
	if err != nil {
		return nil, err
	}
	headerFields := len(v.encoded.GetHeader()) / 16 // An admission has 4 fields in over 100 bytes.
	if v.smartBFT {
		headerFields = maxValueBytes / 16
	}
	var header pb.Admissions
	if err := pb.Unmarshal(v.encoded.GetHeader(), &header, headerFields); err != nil {
		return nil, err
	}
	admitted := make([]Admitted, len(requests))
	byDigest := make(map[protocols.Digest]*Admitted, len(requests))
	for i, r := range requests {
		admitted[i].Request = r
		byDigest[r.Digest] = &admitted[i]
	}
	shortest := pb.Marshal(&pb.Admissions{Admissions: header.GetAdmissions()})
	padded := len(requests) == 0 || len(byDigest) < len(requests) ||
		len(header.GetAdmissions()) > len(requests)*committee.OneCorrect() ||
		!bytes.Equal(shortest, v.encoded.GetHeader())
	seen := map[admissionID]bool{}
	for _, m := range header.GetAdmissions() {
		a, err := verifyAdmission(committee, m)
		if err != nil {
			return nil, err
		}
		relevant := false
		for _, digest := range a.requests {
			if r := byDigest[digest]; r != nil {
				r.add(committee, a)
				relevant = true
			}
		}
		padded = padded || !relevant || seen[a.admissionID]
		seen[a.admissionID] = true
		if padded && !v.smartBFT {
			break // Its other signatures are not worth checking.
		}
	}
	if padded && !v.smartBFT {
		return nil, errors.New("a value is empty or padded")
	}
	for _, r := range byDigest {
		if !r.complete(committee) {
			return nil, errors.New("a request lacks its admissions")
		}
	}
	return admitted, nil
}

// isEmpty reports whether a value only fills a height. The machine alone knows whether that is called for.
func (v *Value) isEmpty() bool { return len(v.encoded.GetHeader())+len(v.encoded.GetPayload()) == 0 }

// check is [Value.Admitted] for whoever needs only the verdict, but lets an empty value pass. A good one is remembered.
func (v *Value) check(committee *identity.Committee) error {
	if v.checked || v.isEmpty() {
		return nil
	}
	_, err := v.Admitted(committee)
	v.checked = err == nil
	if err != nil {
		v.requests = nil // A bad proposal is kept for its round, and in SmartBFT's form nobody was charged for these.
	}
	return err
}
