package receipt

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// MaxDetails is the most claims in a query for details that are not signed.
	MaxDetails = 1024
	// maxLooks is how often servers are asked about a record on whose authors they do not agree. More than
	// [MaxAuthors] keys may have added it at once, and then they never will.
	maxLooks = 8
)

// Details is the [protocols.Exchange] that finds who added some stored records, and when.
type Details struct {
	statements
	isSigned bool
	looks    []int
	isDone   bool
}

// NewDetails asks about records of one set or ledger: up to [MaxClaims] if the answers are to be signed, or else up to
// [MaxDetails]. Receipts that are not signed prove nothing to others.
func NewDetails(committee *identity.Committee, claims []Claim, isSigned bool) *Details {
	q := &pb.DetailsQuery{Signed: isSigned}
	for _, c := range claims {
		q.Claims = append(q.Claims, c.proto())
	}
	query := &pb.Query{Ordered: claims[0].Kind == KindOrdered, Of: &pb.Query_Details{Details: q}}
	return &Details{
		statements: newStatements(committee, claims, query), isSigned: isSigned, looks: make([]int, committee.N()),
	}
}

// Ask returns the query, unless the server has answered and there is no call to look again.
func (d *Details) Ask(to identity.Member) []byte {
	if d.heard.Has(to) && (d.isDone || !d.hasEnough()) {
		return nil
	}
	return d.query
}

// Hear checks and keeps a server's statements.
func (d *Details) Hear(from identity.Member, reply *pb.Reply) error {
	if d.isDone && d.heard.Has(from) { // A liar could take back the word that an author rests on.
		return nil
	}
	if err := d.take(from, reply, d.isSigned); err != nil {
		return err
	}
	d.looks[from]++
	if !d.isDone && d.hasEnough() {
		hasGivenUp := slices.Sorted(slices.Values(d.looks))[len(d.looks)-d.committee.OneCorrect()] >= maxLooks
		d.isDone = hasGivenUp || !slices.ContainsFunc(d.Receipts(), func(r *Receipt) bool { return r.Authors == nil })
	}
	return nil
}

// Done reports whether every record has a time, and an author if one is to be had.
func (d *Details) Done() bool { return d.isDone }

// Absence is the [protocols.Exchange] that gathers proof that a set lacks some records. A record that gets no receipt
// is held by f+1 servers.
type Absence struct{ statements }

// NewAbsence asks about 1 to [MaxClaims] records.
func NewAbsence(committee *identity.Committee, set protocols.Name, ids []protocols.RecordID) *Absence {
	claims := make([]Claim, len(ids))
	for i, id := range ids {
		claims[i] = Claim{Kind: KindAbsent, Name: set, Record: id}
	}
	q := &pb.FetchQuery{Set: string(set), Ids: protocols.JoinHashes(ids)}
	return &Absence{newStatements(committee, claims, &pb.Query{Of: &pb.Query_Absence{Absence: q}})}
}

// Ask returns the query, for a server that has not answered.
func (a *Absence) Ask(to identity.Member) []byte {
	if a.heard.Has(to) {
		return nil
	}
	return a.query
}

// Hear checks and keeps a server's statements.
func (a *Absence) Hear(from identity.Member, reply *pb.Reply) error {
	if reply.GetAccepted() != nil { // It is catching up.
		return nil
	}
	return a.take(from, reply, true)
}

// Done reports whether enough servers have answered.
func (a *Absence) Done() bool { return a.hasEnough() }
