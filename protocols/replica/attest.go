package replica

import (
	"errors"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
)

var errNotStored = protocols.Refuse(protocols.NotYet, "it has not stored that")

// attest signs claims, if every one of them is true of the synced state.
func (r Reader) attest(view *state.View, q *pb.AttestQuery) (*pb.Reply, error) {
	if len(q.GetClaims()) > receipt.MaxClaims {
		return nil, errors.New("there are too many claims")
	}
	var signatures []byte
	for _, m := range q.GetClaims() {
		claim, err := receipt.ParseClaim(m)
		if err != nil {
			return nil, err
		}
		if holds, err := r.holds(view, claim); err != nil {
			return nil, err
		} else if !holds {
			return nil, errNotStored
		}
		signature := claim.Sign(r.Key, r.Committee.Domain())
		signatures = append(signatures, signature[:]...)
	}
	return &pb.Reply{Of: &pb.Reply_Signatures{Signatures: signatures}}, nil
}

// holds checks a claim. A key that may only write still gets receipts: it learns no more
// than whether a record that it already knows is there.
func (r Reader) holds(view *state.View, c receipt.Claim) (bool, error) {
	if c.Kind == receipt.KindDeal {
		record := view.Deal(c.Deal)
		return record != nil && record.Complete(), r.maySee(record)
	}
	if !r.Access.Allows(r.Caller, protocols.Write, c.Name) {
		if _, err := r.readable(string(c.Name)); err != nil {
			return false, err
		}
	}
	if c.Kind == receipt.KindSet {
		return view.Has(c.Name, c.Record), nil
	}
	_, isStored := storedEntry(view, c)
	return isStored, nil
}

func storedEntry(view *state.View, c receipt.Claim) (_ state.Entry, isStored bool) {
	if c.Index < 1 || c.Index > view.Head(c.Object()).Length {
		return state.Entry{}, false
	}
	e := view.Entries(c.Object(), c.Index, c.Index)[0]
	return e, e.ID == c.Record
}
