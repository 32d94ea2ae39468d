package deal

import (
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/pb"
)

// MaxParcel is the size of the largest encoded parcel, in bytes.
const MaxParcel = protocols.MaxRequestSize + lineage.MaxSize

// A Parcel is one leg on its way to its target, with one carrier's vote.
type Parcel struct {
	Terms   *Terms
	Leg     int
	Record  []byte
	Promise Promise
	// Coordinator is nil if helpers carry the legs.
	Coordinator *identity.Committee
	Carrier     identity.PublicKey
	Vote        identity.Signature
}

// domain returns what the parcel's vote is signed under.
func (p *Parcel) domain() identity.ClusterID {
	if p.Coordinator == nil || p.Terms.Helpers != nil {
		return p.Terms.Coordinator
	}
	return p.Coordinator.Domain()
}

// Vote returns the vote for a deal that it has matched of a helper, or of a server in its cluster's first epoch.
func Vote(key *identity.Key, t *Terms) identity.Signature {
	id := t.ID()
	return key.Sign(identity.PurposeVote, t.Coordinator, id[:])
}

// Encode returns the parcel as it travels.
func (p *Parcel) Encode() []byte {
	m := &pb.Parcel{
		Terms: p.Terms.Encode(), Leg: uint32(p.Leg), Record: p.Record, Promise: p.Promise, Carrier: p.Carrier[:],
		Vote: p.Vote[:],
	}
	switch {
	case p.Coordinator == nil:
	case p.Coordinator.Epoch() == 0:
		m.Committee = p.Coordinator.Encode()
	default:
		m.Lineage = lineage.Encode(p.Coordinator)
	}
	return pb.Marshal(m)
}

// ParseParcel checks a parcel's form. A [Gate] checks the rest.
func ParseParcel(data []byte) (*Parcel, error) {
	return parseParcel(data, func(identity.ClusterID, *Parcel) bool { return true })
}

// Parse is like [ParseParcel], but checks no lineage for a deal that the target has not promised: anyone can make a
// long one. It notices the coordinator's members, even if the leg has landed and so the parcel is never admitted. It
// may be called at the same time as other methods.
func (g *Gate) Parse(data []byte) (*Parcel, error) {
	p, err := parseParcel(data, func(lineageOf identity.ClusterID, p *Parcel) bool {
		return lineageOf == p.Terms.Coordinator && g.binds(p.Terms, p.Promise)
	})
	if err == nil {
		_ = g.notice(p) // Admit tries again, and counts no vote until that succeeds.
	}
	return p, err
}

var errNotPromised = errors.New("this target has not promised to take the leg")

func parseParcel(data []byte, isWanted func(lineageOf identity.ClusterID, _ *Parcel) bool) (*Parcel, error) {
	var m pb.Parcel
	if pb.Unmarshal(data, &m, 8) != nil || len(m.GetCarrier()) != len(identity.PublicKey{}) ||
		len(m.GetVote()) != identity.SignatureSize {
		return nil, errors.New("the parcel is malformed")
	}
	t, err := ParseTerms(m.GetTerms())
	if err != nil {
		return nil, err
	}
	p := &Parcel{
		Terms: t, Leg: int(m.GetLeg()), Record: m.GetRecord(), Promise: m.GetPromise(),
		Carrier: identity.PublicKey(m.GetCarrier()), Vote: identity.Signature(m.GetVote()),
	}
	switch {
	case t.Helpers != nil:
	case len(m.GetLineage()) > 0:
		p.Coordinator, err = lineage.DecodeIf(m.GetLineage(), func(id identity.ClusterID) error {
			if !isWanted(id, p) {
				return errNotPromised
			}
			return nil
		})
	default:
		p.Coordinator, err = identity.DecodeCommittee(m.GetCommittee())
	}
	if err != nil {
		return nil, err
	}
	return p, t.checkRecord(m.GetLeg(), protocols.IDOf(p.Record), len(p.Record))
}

// Request returns the request that the leg becomes in a cluster.
func (p *Parcel) Request() (*protocols.Request, error) {
	l := p.Terms.Legs[p.Leg]
	return protocols.LegRequest(protocols.LegID{Deal: p.Terms.ID(), Number: uint8(p.Leg)}, l.Party, l.Into, p.Record)
}

// seat returns the carrier's place among the deal's carriers, and how many votes are sure to
// include a correct one's.
func (p *Parcel) seat() (seat identity.Member, need int, isCarrier bool) {
	if helpers := p.Terms.Helpers; helpers != nil {
		i := slices.Index(helpers.Keys, p.Carrier)
		return identity.Member(i), helpers.votes(), i >= 0
	}
	if p.Coordinator == nil || p.Coordinator.ID() != p.Terms.Coordinator {
		return 0, 0, false
	}
	seat, isCarrier = p.Coordinator.Member(p.Carrier)
	return seat, p.Coordinator.OneCorrect(), isCarrier
}

// votes returns t+1.
func (h *Helpers) votes() int { return (len(h.Keys)-1)/2 + 1 }

// ErrUnpromised means that a leg can never be delivered. Correct parties do not accept such a deal.
var ErrUnpromised = errors.New("no party gathered the promise of the leg's target")

// Pack makes the parcel for one leg of a matched deal, from the acceptances that load returns. It
// uses the first promise that binds the leg's target, whichever party gathered it. Coordinator is
// nil for a helper.
func Pack(key *identity.Key, coordinator *identity.Committee, t *Terms, leg int, binds func(*Terms, Promise) bool,
	load func(leg int) (Acceptance, []byte, error),
) (*Parcel, error) {
	p := &Parcel{Terms: t, Leg: leg, Coordinator: coordinator, Carrier: key.Public()}
	id := t.ID()
	p.Vote = key.Sign(identity.PurposeVote, p.domain(), id[:])
	for i := range t.Legs {
		a, record, err := load((leg + i) % len(t.Legs))
		if err != nil {
			return nil, err
		}
		if i == 0 {
			p.Record = record
		}
		p.Promise = a.Promises.Of(t, t.Legs[leg].Target)
		if binds(t, p.Promise) {
			return p, nil
		}
	}
	return nil, ErrUnpromised
}
