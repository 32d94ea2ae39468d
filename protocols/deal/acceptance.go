package deal

import (
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Promises are those that a party has gathered before it accepts.
type Promises struct {
	// Coordinator is empty if helpers carry the legs.
	Coordinator Promise
	// Targets is in the order of [Terms.Targets].
	Targets []Promise
}

// Proto returns the promises as they travel.
func (p Promises) Proto() *pb.Promises {
	m := &pb.Promises{Coordinator: p.Coordinator}
	for _, promise := range p.Targets {
		m.Targets = append(m.Targets, promise)
	}
	return m
}

// PromisesOf undoes [Promises.Proto]. Nothing says that they bind.
func PromisesOf(m *pb.Promises) Promises {
	p := Promises{Coordinator: m.GetCoordinator()}
	for _, promise := range m.GetTargets() {
		p.Targets = append(p.Targets, promise)
	}
	return p
}

// Of returns what is given as a target's promise, if anything is.
func (p Promises) Of(t *Terms, target identity.ClusterID) Promise {
	if i := slices.Index(t.Targets(), target); i >= 0 && i < len(p.Targets) {
		return p.Targets[i]
	}
	return nil
}

// An Acceptance is a party's signature on a deal, with the record of one of its legs. It cannot
// be withdrawn. It has the promises for every leg, so a cheat that leaves out its own target's
// is carried there on an honest party's.
type Acceptance struct {
	Terms    *Terms
	Leg      int
	Promises Promises
}

// acceptanceName fills the name that every request has.
const acceptanceName = "deal"

// Sign returns the acceptance as a request to the coordinator.
func (a Acceptance) Sign(key *identity.Key, record []byte) (protocols.VerifiedRequest, error) {
	attachment := pb.Marshal(&pb.Acceptance{Terms: a.Terms.Encode(), Leg: uint32(a.Leg), Promises: a.Promises.Proto()})
	header := protocols.Header{Kind: protocols.KindAccept, Name: acceptanceName, Attachment: attachment}
	return protocols.SignRequest(key, a.Terms.Coordinator, header, [][]byte{record})
}

// AcceptanceIn reads a request to a cluster. It checks that the request's author is the leg's
// party, and that its record is the leg's.
func AcceptanceIn(cluster identity.ClusterID, r *protocols.Request) (Acceptance, error) {
	var m pb.Acceptance
	if r.Kind != protocols.KindAccept || len(r.IDs) != 1 || pb.Unmarshal(r.Attachment, &m, maxFields) != nil {
		return Acceptance{}, errors.New("the acceptance is malformed")
	}
	t, err := ParseTerms(m.GetTerms())
	if err == nil {
		err = t.checkRecord(m.GetLeg(), r.IDs[0], int(r.Spans[0].Size))
	}
	if err != nil {
		return Acceptance{}, err
	}
	if t.Coordinator != cluster || t.Legs[m.GetLeg()].Party != r.Author {
		return Acceptance{}, errors.New("only a leg's own party can accept it, and only at the deal's coordinator")
	}
	return Acceptance{t, int(m.GetLeg()), PromisesOf(m.GetPromises())}, nil
}

// A Match follows one deal at one carrier.
type Match struct {
	Terms               *Terms
	Accepted, Delivered Legs
}

// Accept counts an acceptance, and reports whether it was the last that was missing.
func (m *Match) Accept(leg int) (matched bool) {
	before := m.Accepted
	m.Accepted = m.Accepted.With(leg)
	return before != m.Accepted && m.Matched()
}

// Matched reports whether every leg is accepted. Only then may a carrier vote.
func (m *Match) Matched() bool { return m.Accepted == m.Terms.All() }

// Complete reports whether every leg is in its target.
func (m *Match) Complete() bool { return m.Delivered == m.Terms.All() }
