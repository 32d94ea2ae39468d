package order

import (
	"iter"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A size is what some requests take of each of a value's limits.
type size struct{ bytes, requests, records int }

var (
	wholeValue = size{maxValueBytes, maxValueRequests, maxValueRecords}
	halfValue  = size{maxValueBytes / 2, maxValueRequests / 2, maxValueRecords / 2}
)

// admissionOverhead is at least what an admission takes in a header, besides its digests.
const admissionOverhead = identity.SignatureSize + 16

// A selection gathers requests for a value.
type selection struct {
	requests   []Admitted
	used       size
	has        map[protocols.Digest]bool
	admissions map[admissionID]bool
}

func newSelection() *selection {
	return &selection{has: map[protocols.Digest]bool{}, admissions: map[admissionID]bool{}}
}

// take adds a request that it lacks, and reports false if that would pass the limit. The first is
// always taken: any one request fits in a whole value.
func (s *selection) take(r Admitted, limit size) bool {
	if s.has[r.Request.Digest] {
		return true
	}
	grown := s.used
	grown.requests++
	grown.records += len(r.Request.IDs)
	grown.bytes += protowire.SizeBytes(len(r.Request.Bytes))
	for _, a := range r.admissions {
		if !s.admissions[a.admissionID] {
			grown.bytes += len(a.encoded.GetRequests()) + admissionOverhead
		}
	}
	fits := grown.bytes <= limit.bytes && grown.requests <= limit.requests && grown.records <= limit.records
	if !fits && len(s.requests) > 0 {
		return false
	}
	s.used = grown
	s.requests = append(s.requests, r)
	s.has[r.Request.Digest] = true
	for _, a := range r.admissions {
		s.admissions[a.admissionID] = true
	}
	return true
}

// takeAll takes requests in their order, until one does not fit.
func (s *selection) takeAll(requests iter.Seq[Admitted], limit size) {
	for r := range requests {
		taken := s.take(r, limit)
		if !taken {
			return
		}
	}
}
