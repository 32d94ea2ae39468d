package ordered

import (
	"errors"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/pace"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// An admission is a member's signed word that its rules allow some requests. Servers'
// rules may differ, yet all must agree on which proposals are valid; so a request is
// valid if it has f+1 admissions, whatever the rules of the server that checks.
type admission struct {
	encoded  *pb.Admission
	member   identity.Member
	requests []protocols.Digest
	arrived  time.Time
}

func (a *admission) signature() identity.Signature {
	return identity.Signature(a.encoded.GetSignature())
}

// admissions signs this server's admissions, and checks other members'.
type admissions struct {
	*Service
	queue chan protocols.Digest
}

func newAdmissions(s *Service) *admissions {
	return &admissions{Service: s, queue: make(chan protocols.Digest, pendingInAll/protocols.RequestOverhead)}
}

// admit never waits. If the queue is full, the request expires and its client retries.
func (a *admissions) admit(request protocols.Digest) {
	select {
	case a.queue <- request:
	default:
	}
}

func (a *admissions) run() {
	for {
		var requests []protocols.Digest
		select {
		case first := <-a.queue:
			requests = append(requests, first)
		case <-a.ctx.Done():
			return
		}
		if len(a.queue) < maxAdmitted {
			pace.Gather(int(a.pool.backlog.Load()))
		}
		for range min(len(a.queue), maxAdmitted-1) {
			requests = append(requests, <-a.queue)
		}
		joined := protocols.JoinHashes(requests)
		signature := a.Key.Sign(identity.PurposeAdmission, a.Committee.ID(), joined)
		encoded := &pb.Admission{Member: uint32(a.self), Requests: joined, Signature: signature[:]}
		a.relay(a.others, &pb.Relay{Of: &pb.Relay_Admission{Admission: encoded}})
		a.pool.addAdmission(&admission{encoded: encoded, member: a.self, requests: requests})
	}
}

// verify checks an admission, unless the pool holds that very one.
func (a *admissions) verify(m *pb.Admission) (*admission, error) {
	requests, err := protocols.SplitHashes[protocols.Digest](m.GetRequests(), maxAdmitted)
	member, isMember := memberOf(a.Committee, uint64(m.GetMember())+1)
	if err != nil || len(requests) == 0 || !isMember || len(m.GetSignature()) != identity.SignatureSize || pb.HasUnknown(m) {
		return nil, errors.New("an admission is malformed")
	}
	if known := a.pool.admissionBy(member, identity.Signature(m.GetSignature())); known != nil && slices.Equal(known.requests, requests) {
		return known, nil
	}
	if !a.Committee.Key(member).Verify(identity.PurposeAdmission, a.Committee.ID(), m.GetRequests(), identity.Signature(m.GetSignature())) {
		return nil, errors.New("an admission's signature is wrong")
	}
	return &admission{encoded: m, member: member, requests: requests}, nil
}

// cover checks that each request has admissions from f+1 members, and returns those.
func (a *admissions) cover(requests []*protocols.Request, encoded []*pb.Admission) ([]*admission, error) {
	admitters := make(map[protocols.Digest]identity.MemberSet, len(requests))
	verified := make([]*admission, len(encoded))
	for i, m := range encoded {
		var err error
		if verified[i], err = a.verify(m); err != nil {
			return nil, err
		}
		for _, digest := range verified[i].requests {
			admitters[digest] = admitters[digest].With(verified[i].member)
		}
	}
	for _, r := range requests {
		// A correct admitter has checked the client's signature, so that is not done again.
		if r.Kind != protocols.KindOrder || admitters[r.Digest].Len() < a.Committee.OneCorrect() {
			return nil, errors.New("a request lacks its admissions")
		}
	}
	return verified, nil
}
