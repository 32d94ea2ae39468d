package receipt

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// MaxClaims is the most claims in one query.
const MaxClaims = 256

const errSignature protocols.CorruptError = "its signature is wrong"

// Attest is the [protocols.Exchange] that gathers receipts. Each is signed on its own, so
// it says nothing of the others.
type Attest struct {
	committee *identity.Committee
	query     []byte
	signers   identity.MemberSet
	// Receipts has one for each claim, which is valid once the exchange is done.
	Receipts []*Receipt
}

// NewAttest asks about 1 to [MaxClaims] claims of one kind.
func NewAttest(committee *identity.Committee, claims []Claim) *Attest {
	a := &Attest{committee: committee}
	q := new(pb.AttestQuery)
	for _, c := range claims {
		a.Receipts = append(a.Receipts, newReceipt(committee, c))
		q.Claims = append(q.Claims, c.proto())
	}
	a.query = pb.Marshal(&pb.Query{Ordered: claims[0].Kind == KindOrdered, Of: &pb.Query_Attest{Attest: q}})
	return a
}

// Ask returns the query, for a server that has not signed.
func (a *Attest) Ask(to identity.Member) []byte {
	if a.signers.Has(to) {
		return nil
	}
	return a.query
}

// Hear checks a server's signatures, and keeps all or none.
func (a *Attest) Hear(from identity.Member, reply *pb.Reply) error {
	data := reply.GetSignatures()
	if len(data) != len(a.Receipts)*identity.SignatureSize || a.signers.Has(from) {
		return protocols.ErrWrongReply
	}
	signatures := make([]Signature, len(a.Receipts))
	for i, r := range a.Receipts {
		signatures[i] = Signature{
			Server: a.committee.Key(from), Signature: data[i*identity.SignatureSize : (i+1)*identity.SignatureSize],
		}
		if !signatures[i].valid(a.committee.Domain(), r.Claim) {
			return errSignature
		}
	}
	for i, r := range a.Receipts {
		r.Signatures = append(r.Signatures, signatures[i])
	}
	a.signers = a.signers.With(from)
	return nil
}

// Done reports whether f+1 servers have signed.
func (a *Attest) Done() bool { return a.signers.Len() >= a.committee.OneCorrect() }
