package sim

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// An order stands in for consensus, which the paper too takes as a black box. It orders any request
// that f+1 servers have admitted, perhaps more than once; each server applies the order, at its own
// pace, with the production code.
type order struct {
	admitters map[protocols.Digest]identity.MemberSet
	log       []*protocols.Request
}

func (s *server) admit(r *protocols.Request, respond func(*pb.Reply)) {
	if s.order.admitters == nil {
		s.order.admitters = map[protocols.Digest]identity.MemberSet{}
	}
	s.order.admitters[r.Digest] = s.order.admitters[r.Digest].With(s.id)
	if s.order.admitters[r.Digest].Len() >= s.committee.OneCorrect() && (s.chance(0.1) || !slices.ContainsFunc(s.order.log, func(o *protocols.Request) bool { return o.Digest == r.Digest })) {
		s.order.log = append(s.order.log, r)
	}
	s.waiters[r.Digest] = append(s.waiters[r.Digest], respond)
}

// applyOrder runs each tick.
func (s *server) applyOrder() {
	if s.applied == len(s.order.log) || s.chance(0.3) {
		return
	}
	requests := s.order.log[s.applied:]
	firsts, _ := replica.NewSequence(s.ledgers).Apply(requests, nil)
	s.ledgers.sync()
	s.applied = len(s.order.log)
	for i, r := range requests {
		s.checkLeg(r)
		for _, respond := range s.waiters[r.Digest] {
			respond(protocols.Outcome{First: firsts[i]}.Reply())
		}
		delete(s.waiters, r.Digest)
	}
}
