package state

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Deal is what a coordinating server keeps about a deal that some party has accepted.
type Deal struct {
	deal.Match
	// Places and Indexes have one element for each leg: where its acceptance is in the log, and
	// its index in its ordered ledger.
	Places, Indexes []uint64
	// Promises are those of the first acceptance.
	Promises deal.Promises
}

// NewDeal returns the record of a deal whose first acceptance has yet to be counted.
func NewDeal(a deal.Acceptance) *Deal {
	k := len(a.Terms.Legs)
	return &Deal{
		Match: deal.Match{Terms: a.Terms}, Places: make([]uint64, k), Indexes: make([]uint64, k), Promises: a.Promises,
	}
}

func dealKey(tag byte, id protocols.DealID) []byte { return append([]byte{tag}, id[:]...) }

func partyPrefix(party identity.PublicKey) []byte {
	return slices.Concat([]byte{tagParty}, party[:], []byte{0})
}

// Proto returns the record as parties are told it.
func (d *Deal) Proto() *pb.DealState {
	return &pb.DealState{
		Terms: d.Terms.Encode(), Accepted: uint64(d.Accepted), Delivered: uint64(d.Delivered), Indexes: d.Indexes,
		Promises: d.Promises.Proto(),
	}
}

// SaveDeal keeps a deal's record.
func (s *State) SaveDeal(d *Deal) {
	id := d.Terms.ID()
	m := d.Proto()
	m.Places = d.Places
	s.kv.Set(dealKey(tagDeal, id), pb.Marshal(m))
	switch {
	case d.Complete():
		s.kv.Delete(dealKey(tagMatched, id))
	case d.Matched():
		s.kv.Set(dealKey(tagMatched, id), nil)
	default:
		for _, l := range d.Terms.Legs {
			s.kv.Set(append(partyPrefix(l.Party), id[:]...), nil)
		}
	}
}

// Deal returns a deal's record, or nil.
func (v *View) Deal(id protocols.DealID) *Deal {
	value, found := v.kv.Get(dealKey(tagDeal, id))
	if !found {
		return nil
	}
	var m pb.DealState
	err := proto.Unmarshal(value, &m)
	t, termsErr := deal.ParseTerms(m.GetTerms())
	if err != nil || termsErr != nil || t.ID() != id || len(m.GetPlaces()) != len(t.Legs) ||
		len(m.GetIndexes()) != len(t.Legs) {
		v.damaged(dealKey(tagDeal, id))
		return nil
	}
	match := deal.Match{Terms: t, Accepted: deal.Legs(m.GetAccepted()), Delivered: deal.Legs(m.GetDelivered())}
	return &Deal{match, m.GetPlaces(), m.GetIndexes(), deal.PromisesOf(m.GetPromises())}
}

// MatchedDeals returns the deals that all parties have accepted and that are not complete.
func (v *View) MatchedDeals() (ids []protocols.DealID) {
	v.scanAbove([]byte{tagMatched}, nil, len(protocols.DealID{}), func(id []byte) bool {
		ids = append(ids, protocols.DealID(id))
		return true
	})
	return ids
}

// ScanDeals visits the IDs, above the given one, of the deals that name a party.
func (v *View) ScanDeals(party identity.PublicKey, above []byte, visit func(id []byte) bool) {
	v.scanAbove(partyPrefix(party), above, len(protocols.DealID{}), visit)
}

// HasDeal reports whether a deal names a party.
func (v *View) HasDeal(party identity.PublicKey, id []byte) bool {
	_, found := v.kv.Get(append(partyPrefix(party), id...))
	return found
}

func provenancePrefix(name protocols.Name) []byte {
	return slices.Concat([]byte{tagProvenance}, []byte(name), []byte{0})
}

func (s *State) addProvenance(r *protocols.Request, subject protocols.Digest) {
	if r.Leg != nil {
		s.kv.Set(append(provenancePrefix(r.Name),
			protocols.Provenance{Subject: subject, Leg: *r.Leg, Party: r.Author}.Key()...), nil)
	}
}

// HasProvenance reports whether a name's provenance has a key.
func (v *View) HasProvenance(name protocols.Name, key []byte) bool {
	_, found := v.kv.Get(append(provenancePrefix(name), key...))
	return found
}

// ScanProvenance visits a name's provenance above a key, or above the start of one, in order.
func (v *View) ScanProvenance(name protocols.Name, above []byte, visit func(key []byte) bool) {
	v.scanAbove(provenancePrefix(name), above, protocols.ProvenanceSize, visit)
}
