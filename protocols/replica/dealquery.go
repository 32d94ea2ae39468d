package replica

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
)

// promise signs for a deal, for one of its parties. Nothing is saved: the signature is all
// that will be needed to hold this server to it.
func (r Reader) promise(q *pb.PromiseQuery) (*pb.Reply, error) {
	t, err := deal.ParseTerms(q.GetTerms())
	if err != nil {
		return nil, err
	}
	if t.LegsOf(r.Caller) == 0 {
		return nil, protocols.Refuse(protocols.Denied, "the deal does not name this key")
	}
	role := deal.Take
	id := t.ID()
	if q.GetCoordinate() {
		role = deal.Coordinate
	}
	if refusal := deal.Vet(t, role, r.Committee.ID(), r.Access, r.Policy); refusal != nil {
		return nil, refusal
	}
	signature := r.Key.Sign(role, r.Committee.Domain(), id[:])
	return &pb.Reply{Of: &pb.Reply_Signatures{Signatures: signature[:]}}, nil
}

// maySee lets a deal's parties ask about it, and any key with some access that knows its ID.
func (r Reader) maySee(record *state.Deal) error {
	if record == nil || record.Terms.LegsOf(r.Caller) != 0 ||
		r.Access.AllowsSome(r.Caller, protocols.Read, protocols.Deal) {
		return nil
	}
	return protocols.Refuse(protocols.Denied, "the deal does not name this key")
}

func (r Reader) deal(view *state.View, q *pb.DealQuery) (*pb.Reply, error) {
	if len(q.GetId()) != len(protocols.DealID{}) {
		return nil, errors.New("that is not a deal's ID")
	}
	record := view.Deal(protocols.DealID(q.GetId()))
	m := new(pb.DealState)
	if record != nil {
		m = record.Proto()
		if !q.GetWhole() || record.Terms.LegsOf(r.Caller) == 0 {
			m.Terms = nil
			m.Promises = nil
		}
	}
	return &pb.Reply{Of: &pb.Reply_Deal{Deal: m}}, r.maySee(record)
}

func (r Reader) deals(view *state.View) listing {
	return listing{
		scan: func(above []byte, visit func([]byte) bool) { view.ScanDeals(r.Caller, above, visit) },
		has:  func(id []byte) bool { return view.HasDeal(r.Caller, id) },
	}
}

func (r Reader) provenance(view *state.View, m *pb.Provenance) (listing, error) {
	name, err := r.readable(m.GetName())
	subjects, subjectsErr := protocols.SplitHashes[protocols.Digest](m.GetSubjects(), gset.PageSize)
	scan := func(above []byte, visit func([]byte) bool) {
		// This leapfrogs: from each key that is of no subject, straight to the next subject.
		for rest, more := subjects, true; more && len(rest) > 0; {
			from := slices.MaxFunc([][]byte{above, rest[0][:]}, bytes.Compare)
			more = false
			view.ScanProvenance(name, from, func(key []byte) bool {
				for len(rest) > 0 && bytes.Compare(rest[0][:], key[:protocols.DigestSize]) < 0 {
					rest = rest[1:]
				}
				more = len(rest) > 0 && rest[0] != protocols.Digest(key)
				if more || len(rest) == 0 {
					return false
				}
				return visit(key)
			})
		}
	}
	return listing{scan: scan, has: func(key []byte) bool {
		return view.HasProvenance(name, key)
	}}, cmp.Or(err, subjectsErr)
}
