// Package receipt holds receipts: the signatures of f+1 servers, and so of a correct one,
// that something is stored. Anyone who has the cluster's file can check one, with no network.
package receipt

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// formatVersion is the version of the format.
const formatVersion = 1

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
)

// A Claim is what servers sign. Fields that its kind has no use for are zero.
type Claim struct {
	Kind   Kind               `json:"kind"`
	Name   protocols.Name     `json:"name,omitzero"`
	Owner  identity.PublicKey `json:"owner,omitzero"`
	Index  uint64             `json:"index,omitzero"`
	Record protocols.RecordID `json:"record,omitzero"`
	Deal   protocols.DealID   `json:"deal,omitzero"`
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

// A Receipt is a claim and the servers' signatures on it. Its JSON form is the file format.
type Receipt struct {
	Version int                `json:"version"`
	Cluster identity.ClusterID `json:"cluster"`
	Claim
	Signatures []Signature `json:"signatures"`
}

// A Signature is one server's.
type Signature struct {
	Server    identity.PublicKey `json:"server"`
	Signature []byte             `json:"signature"`
}

// ErrNewer marks a receipt of a later version than this package knows.
var ErrNewer = errors.New("the receipt is of a newer version than this program's: upgrade bdso-peer")

// maxCommas bounds a receipt's fields and signatures before they are decoded: three bytes, "{},", would
// take hundreds. A signature has two fields, and no field's value has a comma in it.
const maxCommas = 2*identity.MaxMembers + 16

// Parse reads one receipt. It refuses unknown and repeated fields, which nobody signed and
// which a reader might take for part of it.
func Parse(text []byte) (*Receipt, error) {
	var head struct{ Version int }
	if json.Unmarshal(text, &head) == nil && head.Version > formatVersion {
		return nil, ErrNewer
	}
	if bytes.Count(text, []byte(",")) > maxCommas {
		return nil, errors.New("it has too many fields")
	}
	r := new(Receipt)
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(r); err != nil {
		return nil, errors.New(protocols.Printable(err.Error()))
	}
	// Repeating a field, in any spelling, makes the text longer than its own value.
	var compact bytes.Buffer
	if again, _ := json.Marshal(r); json.Compact(&compact, text) != nil ||
		bytes.Count(compact.Bytes(), []byte(`":`)) > bytes.Count(again, []byte(`":`)) {
		return nil, errors.New("it repeats a field, or has one that is empty")
	}
	return r, nil
}

// Verify checks the receipt against a cluster's committee. Every signature must be good,
// and from a different member.
func (r *Receipt) Verify(committee *identity.Committee) error {
	switch {
	case r.Version > formatVersion:
		return ErrNewer
	case r.Version != formatVersion:
		return fmt.Errorf("there is no version %d", r.Version)
	case r.Cluster != committee.ID():
		return fmt.Errorf("it is from cluster %s, and not %s", r.Cluster, committee.ID())
	}
	if err := r.check(); err != nil {
		return err
	}
	var signers identity.MemberSet
	for _, s := range r.Signatures {
		member, isMember := committee.Member(s.Server)
		switch {
		case !isMember:
			return fmt.Errorf("its signer %s is not a member", s.Server)
		case signers.Has(member):
			return fmt.Errorf("it has two signatures of %s", s.Server)
		case !s.valid(r.Cluster, r.Claim):
			return fmt.Errorf("the signature of %s does not match what the receipt says", s.Server)
		}
		signers = signers.With(member)
	}
	if signers.Len() < committee.OneCorrect() {
		return fmt.Errorf("it needs %d servers' signatures, and has %d", committee.OneCorrect(), signers.Len())
	}
	return nil
}

func (s Signature) valid(cluster identity.ClusterID, c Claim) bool {
	return len(s.Signature) == identity.SignatureSize &&
		s.Server.Verify(identity.PurposeReceipt, cluster, []byte(c.String()), identity.Signature(s.Signature))
}
