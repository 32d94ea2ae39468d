package replica

import (
	"cmp"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// vet checks an acceptance. It needs this cluster's promise and no access: the promise checked
// that, and a party whose right is revoked after another has accepted must still be able to.
func (r *Replica) vet(request *protocols.Request) error {
	a, err := deal.AcceptanceIn(r.committee.ID(), request)
	if err == nil && (a.Terms.Helpers != nil ||
		!a.Promises.Coordinator.Binds(r.committee, deal.Coordinate, a.Terms.ID())) {
		return errors.New("this cluster has not promised to coordinate the deal")
	}
	return err
}

// isAccepted reports whether an acceptance of the same leg is stored: this one, or another copy.
func (r *Replica) isAccepted(request *protocols.Request) bool {
	a, err := deal.AcceptanceIn(r.committee.ID(), request)
	if err != nil {
		return false
	}
	record := r.state.Deal(a.Terms.ID())
	return record != nil && record.Accepted.Has(a.Leg)
}

func (r *Replica) submitAcceptance(request *protocols.Request) *protocols.Outcome {
	if r.isAccepted(request) {
		return &protocols.Outcome{}
	}
	if err := r.vet(request); err != nil {
		return refuse(protocols.Refuse(protocols.Invalid, err.Error()))
	}
	return r.accept(request)
}

// storeAcceptance counts an acceptance that has f+1 endorsements, and so has been vetted.
func (r *Replica) storeAcceptance(place state.Place, request *protocols.Request) {
	a, err := deal.AcceptanceIn(r.committee.ID(), request)
	if err != nil {
		return
	}
	record := r.state.Deal(a.Terms.ID())
	if record == nil {
		record = state.NewDeal(a)
	} else if record.Accepted.Has(a.Leg) {
		return
	}
	record.Places[a.Leg] = uint64(place)
	matched := record.Accept(a.Leg)
	if matched {
		r.out.Matched = append(r.out.Matched, record.Match)
	}
	r.state.SaveDeal(record)
}

// resumeDeals reports the deals that were being carried when the server stopped.
func (r *Replica) resumeDeals() {
	for _, id := range r.state.MatchedDeals() {
		if record := r.state.Deal(id); record != nil {
			r.out.Matched = append(r.out.Matched, record.Match)
		}
	}
}

// Carried says that a leg of a matched deal is in its target, at an index if that is a ledger.
func (r *Replica) Carried(leg protocols.LegID, index uint64) {
	if record := r.state.Deal(leg.Deal); record != nil && int(leg.Number) < len(record.Indexes) {
		record.Delivered = record.Delivered.With(int(leg.Number))
		record.Indexes[leg.Number] = index
		r.state.SaveDeal(record)
	}
}

// SubmitLeg is like [Replica.Submit], for a leg to a set that this server's [deal.Gate] has
// admitted.
func (r *Replica) SubmitLeg(request *protocols.Request) *protocols.Outcome {
	if legInSet(&r.state.View, request) {
		return &protocols.Outcome{}
	}
	return r.accept(request)
}

func legInSet(view *state.View, r *protocols.Request) bool {
	return view.HasProvenance(r.Name,
		protocols.Provenance{Subject: protocols.Digest(r.IDs[0]), Leg: *r.Leg, Party: r.Author}.Key())
}

// Landed returns the outcome of a leg that the storage already has, or nil. It must be asked
// before the gate: the carriers that got the leg in have stopped voting.
func Landed(storage protocols.Reader, leg *protocols.Request) (*protocols.Outcome, error) {
	view := state.NewView(storage)
	if leg.Kind == protocols.KindAdd && legInSet(view, leg) {
		return &protocols.Outcome{}, view.Err()
	}
	first, err := Applied(storage, leg.Digest)
	err = cmp.Or(view.Err(), err)
	if first > 0 {
		return &protocols.Outcome{First: first}, err
	}
	return nil, err
}

// StoredAcceptance returns the acceptance of one leg of a matched deal, with its record.
func StoredAcceptance(
	storage protocols.Reader, cluster identity.ClusterID, leg protocols.LegID,
) (deal.Acceptance, []byte, error) {
	view := state.NewView(storage)
	if record := view.Deal(leg.Deal); record != nil && record.Accepted.Has(int(leg.Number)) {
		if request := view.RequestAt(state.Place(record.Places[leg.Number])); request != nil {
			a, err := deal.AcceptanceIn(cluster, request)
			return a, request.Record(0), err
		}
	}
	return deal.Acceptance{}, nil, cmp.Or(view.Err(), errors.New("the acceptance is not stored"))
}
