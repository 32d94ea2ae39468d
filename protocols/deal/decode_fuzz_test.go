package deal_test

import (
	"slices"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/pb"
)

// FuzzDealDecoders gives each input to the decoders of terms, an acceptance, a parcel, a posting and a promise.
func FuzzDealDecoders(f *testing.F) {
	key := identity.KeyFromSeed([32]byte{1})
	committee, _ := identity.NewCommittee(identity.Nonce{}, 0, []identity.PublicKey{key.Public()})
	cluster := committee.ID()
	record := []byte("r")
	into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
	leg := deal.Leg{Party: key.Public(), Target: cluster, Into: into, Record: protocols.IDOf(record), Size: 1}
	helpers := &deal.Helpers{Set: "board", Keys: []identity.PublicKey{key.Public()}}
	var accepted *protocols.Request
	for _, terms := range []*deal.Terms{
		{Coordinator: cluster, Legs: slices.Repeat([]deal.Leg{leg}, deal.MaxLegs)},
		{Coordinator: cluster, Legs: []deal.Leg{leg, leg}, Label: "sale"},
		{Coordinator: cluster, Legs: []deal.Leg{leg, leg}, Helpers: helpers},
	} {
		if err := terms.Seal(); err != nil {
			f.Fatal(err)
		}
		id := terms.ID()
		pledge := key.Sign(deal.Take, cluster, id[:])
		promise := deal.Promise(append([]byte{0}, pledge[:]...))
		acceptance := deal.Acceptance{Terms: terms, Promises: deal.Promises{Targets: []deal.Promise{promise}}}
		signed, err := acceptance.Sign(key, record)
		if err != nil {
			f.Fatal(err)
		}
		accepted = signed.Request()
		posting, _ := deal.PostAcceptance(signed)
		parcel := &deal.Parcel{
			Terms: terms, Record: record, Promise: promise, Coordinator: committee,
			Carrier: key.Public(), Vote: deal.Vote(key, terms),
		}
		f.Add(terms.Encode())
		f.Add(accepted.Attachment)
		f.Add(posting)
		f.Add(parcel.Encode())
		f.Add([]byte(promise))
	}
	f.Add(deal.PostNotice(key, cluster, protocols.LegID{}, 1))
	f.Add(pb.Marshal(&pb.Terms{Legs: make([]*pb.Leg, 8*deal.MaxLegs)}))
	f.Add(pb.Marshal(&pb.Terms{Legs: make([]*pb.Leg, 4000)}))
	f.Add(pb.Marshal(&pb.Acceptance{Promises: &pb.Promises{Targets: make([][]byte, 8*deal.MaxLegs)}}))
	empties, _ := protocols.SignRequest(key, cluster, accepted.Header, make([][]byte, protocols.MaxRequestRecords))
	posting, _ := deal.PostAcceptance(empties)
	f.Add(posting)

	f.Fuzz(func(t *testing.T, data []byte) {
		// The constant is for the 528 fields that terms may have, or the 4,096 records of a posting's request.
		limit := 8*len(data) + 320<<10
		memcap.Check(t, limit, func() { _, _ = deal.ParseTerms(data) })
		memcap.Check(t, limit, func() {
			r := *accepted
			r.Attachment = data
			_, _ = deal.AcceptanceIn(cluster, &r)
		})
		memcap.Check(t, limit, func() {
			_, _ = deal.ParsePosting(cluster, data, func(protocols.DealID) bool { return true })
		})
		memcap.Check(t, 4<<10, func() { deal.Promise(data).Binds(committee, deal.Take, protocols.DealID{}) })
		memcap.Check(t, limit, func() {
			parcel, err := deal.ParseParcel(data)
			if err != nil {
				return
			}
			_ = deal.ClusterGate(committee).Admit(parcel)
			// A server charges for a parcel by its size, and its leg waits on that charge.
			if r, err := parcel.Request(); err == nil && r.Cost() > len(data)+2*protocols.RequestOverhead {
				t.Errorf("a parcel of %d bytes has a leg that costs %d", len(data), r.Cost())
			}
		})
	})
}
