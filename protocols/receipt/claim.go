package receipt

import (
	"errors"
	"fmt"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Kind says what a receipt is for.
type Kind string

// The kinds of receipt.
const (
	// KindSet is for a record in a set.
	KindSet Kind = "set"
	// KindLedger is for an entry of a single-writer ledger.
	KindLedger Kind = "ledger"
	// KindOrdered is for an entry of an ordered ledger.
	KindOrdered Kind = "ordered"
	// KindDeal is for a deal whose legs are all in their targets.
	KindDeal Kind = "deal"
	// KindAbsent is for a record that a set lacked at some time.
	KindAbsent Kind = "absent"
	// KindSeal is for the lines of an export.
	KindSeal Kind = "seal"
)

// A Claim is what servers sign. Fields that its kind has no use for are zero.
type Claim struct {
	Kind   Kind               `json:"kind"`
	Name   protocols.Name     `json:"name,omitzero"`
	Owner  identity.PublicKey `json:"owner,omitzero"`
	Index  uint64             `json:"index,omitzero"`
	Record protocols.RecordID `json:"record,omitzero"`
	Deal   protocols.DealID   `json:"deal,omitzero"`
	// Count and Hash are those of an export's [Tally]. Whole says that it has every set and ledger.
	Count uint64 `json:"count,omitzero"`
	Hash  Hash   `json:"hash,omitzero"`
	Whole bool   `json:"whole,omitzero"`
}

// ClaimOf returns the claim that a record is in a set, or is a ledger's entry.
func ClaimOf(o protocols.Object, index uint64, record protocols.RecordID) Claim {
	switch o.Kind {
	case protocols.KindAppend:
		return Claim{Kind: KindLedger, Name: o.Name, Owner: o.Owner, Index: index, Record: record}
	case protocols.KindOrder:
		return Claim{Kind: KindOrdered, Name: o.Name, Index: index, Record: record}
	}
	return Claim{Kind: KindSet, Name: o.Name, Record: record}
}

// Object returns the set or ledger that the claim is about.
func (c Claim) Object() protocols.Object {
	kinds := map[Kind]protocols.Kind{
		KindSet: protocols.KindAdd, KindLedger: protocols.KindAppend, KindOrdered: protocols.KindOrder,
	}
	return protocols.Object{Kind: kinds[c.Kind], Name: c.Name, Owner: c.Owner}
}

// String returns the claim as the words that are signed: its fields in order, with spaces
// between. No field can contain a space.
func (c Claim) String() string {
	switch c.Kind {
	case KindLedger:
		return fmt.Sprint(c.Kind, " ", c.Name, " ", c.Owner, " ", c.Index, " ", c.Record)
	case KindOrdered:
		return fmt.Sprint(c.Kind, " ", c.Name, " ", c.Index, " ", c.Record)
	case KindDeal:
		return fmt.Sprint(c.Kind, " ", c.Deal)
	case KindSeal:
		return fmt.Sprint(c.Kind, " ", c.Count, " ", c.Hash, " ", c.Whole)
	}
	return fmt.Sprint(c.Kind, " ", c.Name, " ", c.Record)
}

// proto returns the claim as it travels.
func (c Claim) proto() *pb.Claim {
	switch c.Kind {
	case KindSet:
		return &pb.Claim{Of: &pb.Claim_Set{Set: string(c.Name)}, Record: c.Record[:]}
	case KindDeal:
		return &pb.Claim{Of: &pb.Claim_Deal{Deal: c.Deal[:]}}
	}
	return &pb.Claim{Of: &pb.Claim_Ledger{Ledger: c.Object().Proto()}, Index: c.Index, Record: c.Record[:]}
}

// ParseClaim undoes [Claim.Proto].
func ParseClaim(m *pb.Claim) (c Claim, err error) {
	if len(m.GetDeal()) == len(c.Deal) {
		return Claim{Kind: KindDeal, Deal: protocols.DealID(m.GetDeal())}, nil
	}
	o := protocols.Object{Kind: protocols.KindAdd}
	if m.GetLedger() == nil {
		o.Name, err = protocols.ParseName(m.GetSet())
	} else {
		o, err = protocols.ParseLedger(m.GetLedger())
	}
	if err != nil || len(m.GetRecord()) != len(c.Record) {
		return c, errors.New("the claim is malformed")
	}
	return ClaimOf(o, m.GetIndex(), protocols.RecordID(m.GetRecord())), nil
}

// check refuses a claim that is malformed, or has a field that would not be signed.
func (c Claim) check() error {
	switch {
	case c.Kind == KindAbsent:
		c.Kind = KindSet
	case c == Claim{Kind: KindSeal, Count: c.Count, Hash: c.Hash, Whole: c.Whole}:
		return nil
	}
	again, err := ParseClaim(c.proto())
	if isEntry := c.Kind == KindLedger || c.Kind == KindOrdered; err != nil || again != c || isEntry && c.Index == 0 {
		return errors.New("its fields do not fit its kind")
	}
	return nil
}

// Sign returns a server's signature on the claim.
func (c Claim) Sign(key *identity.Key, cluster identity.ClusterID) identity.Signature {
	return key.Sign(identity.PurposeReceipt, cluster, []byte(c.String()))
}
