package sim

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// Every simulated server delivers to every cluster, and trusts the first as a coordinator.
func (s *server) Trusts(id identity.ClusterID, _ protocols.Name) bool {
	return id == s.clusters[0].committee.ID()
}
func (s *server) Delivers(identity.ClusterID) bool { return true }
func (s *server) Ordered() bool                    { return true }

func (w *world) cluster(id identity.ClusterID) *cluster {
	for _, c := range w.clusters {
		if c.committee.ID() == id {
			return c
		}
	}
	w.failf("there is no cluster %v", id)
	return nil
}

// carryLegs does what the courier does, until the server crashes.
func (s *server) carryLegs(match deal.Match) {
	for leg, l := range match.Terms.Legs {
		if !match.Delivered.Has(leg) {
			s.carryLeg(match.Terms, leg, s.world.cluster(l.Target))
		}
	}
}

func (s *server) carryLeg(t *deal.Terms, leg int, target *cluster) {
	id := protocols.LegID{Deal: t.ID(), Number: uint8(leg)}
	binds := func(t *deal.Terms, p deal.Promise) bool { return p.Binds(target.latest().committee, deal.Take, t.ID()) }
	parcel, err := deal.Pack(s.key, s.committee, t, leg, binds, func(leg int) (deal.Acceptance, []byte, error) {
		return replica.StoredAcceptance(s.disk.synced, s.committee.ID(),
			protocols.LegID{Deal: t.ID(), Number: uint8(leg)})
	})
	s.expect(err == nil, "server %d cannot carry a leg: %v", s.id, err)
	if parcel.Promise.Epoch() > target.committee.Epoch() { // A courier has had to follow the target to check it.
		target = target.latest()
	}
	write := gset.NewWrite(target.committee, gset.WaitVisible, parcel.Encode())
	life := s.life
	r := &round{
		client: client{target, s.key}, exchange: write, deliver: (*server).takeParcel,
		abandoned: func() bool { return s.life != life },
		moved:     func(later *cluster) { s.carryLeg(t, leg, later) },
	}
	r.then = func(refusal *protocols.Refusal) {
		s.expect(refusal == nil || s.next != nil, "a leg was refused after the match: %v", refusal)
		if refusal == nil {
			s.input(func() { s.replica.Carried(id, write.First) })
		}
	}
	r.run(len(target.servers))
}

// takeParcel does what a target's server does. A liar takes any parcel.
func (s *server) takeParcel(frame []byte, send func(*pb.Reply)) {
	respond := func(reply *pb.Reply) {
		if s.liar != nil {
			reply = s.liar.Reply(nil, reply)
		}
		if reply != nil {
			send(reply)
		}
	}
	s.input(func() {
		_, err := deal.ParseParcel(frame)
		s.expect(err == nil, "a parcel is malformed: %v", err)
		parcel, err := s.gate.Parse(frame)
		if err != nil {
			respond(protocols.Refuse(protocols.Invalid, err.Error()).Reply())
			return
		}
		leg, _ := parcel.Request()
		storage := s.disk.synced
		if leg.Kind == protocols.KindOrder {
			storage = s.orderer.disk.synced
		}
		if outcome, _ := replica.Landed(storage, leg); outcome != nil {
			respond(outcome.Reply())
			return
		}
		switch err := s.gate.Admit(parcel); {
		case errors.Is(err, deal.ErrNeedsVotes) && s.liar == nil:
			respond(protocols.Refuse(protocols.NotYet, "").Reply())
		case err != nil && s.liar == nil:
			respond(protocols.Refuse(protocols.Invalid, err.Error()).Reply())
		case leg.Kind == protocols.KindOrder:
			s.orderer.submit(leg, respond)
		default:
			s.answer(leg, s.replica.SubmitLeg(leg), respond)
		}
	})
}
