package deal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Posting is a record of the plain set that helpers watch: an acceptance, or a notice. Anyone
// with access can add to that set, so each is signed.
type Posting struct {
	// Acceptance and Record are set for an acceptance.
	Acceptance *Acceptance
	Record     []byte
	// Notice is set for a notice.
	Notice *Notice
}

// A Notice is a helper's word that a leg is in its target.
type Notice struct {
	Leg    protocols.LegID
	Index  uint64
	Helper identity.PublicKey
}

func (n Notice) signed() []byte {
	return binary.BigEndian.AppendUint64(append(n.Leg.Deal[:], n.Leg.Number), n.Index)
}

// PostNotice returns a helper's notice as a record.
func PostNotice(key *identity.Key, cluster identity.ClusterID, leg protocols.LegID, index uint64) []byte {
	n := Notice{leg, index, key.Public()}
	signature := key.Sign(identity.PurposeNotice, cluster, n.signed())
	return pb.Marshal(&pb.Posting{Of: &pb.Posting_Notice{Notice: &pb.Notice{
		Deal: leg.Deal[:], Leg: uint32(leg.Number), Index: index, Helper: n.Helper[:], Signature: signature[:],
	}}})
}

// PostAcceptance returns a signed acceptance as a record.
func PostAcceptance(r protocols.VerifiedRequest) ([]byte, error) {
	record := pb.Marshal(&pb.Posting{Of: &pb.Posting_Acceptance{Acceptance: r.Request().Bytes}})
	if over := len(record) - protocols.MaxRecordSize; over > 0 {
		return nil, fmt.Errorf("with helpers, a leg's record and the terms must fit in one record together, "+
			"and these are %d bytes too large", over)
	}
	return record, nil
}

// ParsePosting checks a record of a helpers' set in a cluster. To save checking signatures, it
// first asks whether the posting's deal is wanted; if not, the posting is empty.
func ParsePosting(cluster identity.ClusterID, record []byte, wanted func(protocols.DealID) bool) (Posting, error) {
	var m pb.Posting
	if err := pb.Unmarshal(record, &m, 8); err != nil {
		return Posting{}, err
	}
	if n := m.GetNotice(); n != nil {
		if len(n.GetDeal()) != protocols.DigestSize || len(n.GetHelper()) != protocols.DigestSize ||
			len(n.GetSignature()) != identity.SignatureSize || n.GetLeg() >= MaxLegs {
			return Posting{}, errors.New("the notice is malformed")
		}
		notice := Notice{
			protocols.LegID{Deal: protocols.DealID(n.GetDeal()), Number: uint8(n.GetLeg())}, n.GetIndex(),
			identity.PublicKey(n.GetHelper()),
		}
		if !wanted(notice.Leg.Deal) {
			return Posting{}, nil
		}
		if !notice.Helper.Verify(identity.PurposeNotice, cluster, notice.signed(),
			identity.Signature(n.GetSignature())) {
			return Posting{}, errors.New("the notice's signature is wrong")
		}
		return Posting{Notice: &notice}, nil
	}
	r, err := protocols.ParseRequest(m.GetAcceptance())
	if err != nil {
		return Posting{}, err
	}
	a, err := AcceptanceIn(cluster, r)
	if err != nil || a.Terms.Helpers == nil || !wanted(a.Terms.ID()) {
		return Posting{}, err
	}
	if _, err := protocols.VerifyRequest(cluster, r.Bytes); err != nil {
		return Posting{}, err
	}
	return Posting{Acceptance: &a, Record: r.Record(0)}, nil
}

// A Board works out the status of a helpers' deal from the records of their set.
type Board struct {
	Status
	notices map[Notice]identity.MemberSet
}

// NewBoard returns the board of a deal that has helpers, before any record is read.
func NewBoard(t *Terms) *Board { return &Board{newStatus(t), map[Notice]identity.MemberSet{}} }

// Read takes any record of the set. A leg counts as delivered on the notices of t+1 helpers.
func (b *Board) Read(record []byte) {
	posting, _ := ParsePosting(b.Terms.Coordinator, record, func(id protocols.DealID) bool {
		return id == b.Terms.ID()
	})
	if a := posting.Acceptance; a != nil && !b.Accepted.Has(a.Leg) {
		b.Accept(a.Leg)
		b.Promises = append(b.Promises, a.Promises)
	}
	if n := posting.Notice; n != nil && int(n.Leg.Number) < len(b.Terms.Legs) && !b.Delivered.Has(int(n.Leg.Number)) {
		if seat := slices.Index(b.Terms.Helpers.Keys, n.Helper); seat >= 0 {
			said := Notice{Leg: n.Leg, Index: n.Index}
			b.notices[said] = b.notices[said].With(identity.Member(seat))
			if b.notices[said].Len() >= b.Terms.Helpers.votes() {
				b.Delivered = b.Delivered.With(int(n.Leg.Number))
				b.Indexes[n.Leg.Number] = n.Index
			}
		}
	}
}
