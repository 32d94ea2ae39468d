package order

import (
	"crypto/sha256"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// An admission is a member's signed word that its rules allow some requests. Servers' rules may
// differ, yet all must agree on which values are valid; so a request is valid if it has f+1
// admissions, whatever the rules of the server that checks. A correct admitter has checked the
// client's signature, so that is not done again.
type admission struct {
	encoded *pb.Admission
	admissionID
	requests []protocols.Digest
}

// An admissionID is the same for two admissions that say the same.
type admissionID struct {
	member identity.Member
	hash   protocols.Digest
}

// An Admitted is a request with its admissions, each from a different member.
type Admitted struct {
	Request    *protocols.Request
	admissions []*admission
}

func newAdmission(m *pb.Admission, requests []protocols.Digest) *admission {
	return &admission{m, admissionID{identity.Member(m.GetMember()), sha256.Sum256(m.GetRequests())}, requests}
}

// SignAdmission returns the admission of the member that has the key, as it travels.
func SignAdmission(committee *identity.Committee, key *identity.Key, requests []protocols.Digest) *pb.Admission {
	member, _ := committee.Member(key.Public())
	joined := protocols.JoinHashes(requests)
	signature := key.Sign(identity.PurposeAdmission, committee.Domain(), joined)
	return &pb.Admission{Member: uint32(member), Requests: joined, Signature: signature[:]}
}

func verifyAdmission(committee *identity.Committee, m *pb.Admission) (*admission, error) {
	requests, err := protocols.SplitHashes[protocols.Digest](m.GetRequests(), maxAdmitted)
	isMember := int64(m.GetMember()) < int64(committee.N())
	isSigned := len(m.GetSignature()) == identity.SignatureSize
	if err != nil || len(requests) == 0 || !isMember || !isSigned || pb.HasUnknown(m) {
		return nil, errors.New("an admission is malformed")
	}
	a := newAdmission(m, requests)
	signature := identity.Signature(m.GetSignature())
	if !committee.Key(a.member).Verify(identity.PurposeAdmission, committee.Domain(), m.GetRequests(), signature) {
		return nil, errors.New("an admission's signature is wrong")
	}
	return a, nil
}

// add counts an admission, unless the request has enough, or has one from that member.
func (r *Admitted) add(committee *identity.Committee, a *admission) {
	if r.complete(committee) {
		return
	}
	for i, other := range r.admissions {
		if other.member == a.member {
			r.admissions[i] = a // The later one is kept longer.
			return
		}
	}
	r.admissions = append(r.admissions, a)
}

func (r *Admitted) complete(committee *identity.Committee) bool {
	return len(r.admissions) >= committee.OneCorrect()
}
