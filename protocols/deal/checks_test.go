package deal

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/lineage/lineagetest"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestAnAcceptanceIsOneRecordOfItsKindAtItsCoordinator(t *testing.T) {
	signed := fixture.Must(Acceptance{Terms: sale(t, 0)}.Sign(key(0), []byte("r"))).Request()
	fixture.Must(AcceptanceIn(coordinator.ID(), signed))
	fixture.Refused(t, "another cluster's")(AcceptanceIn(target.ID(), signed))
	changed := *signed
	changed.Kind = protocols.KindAdd
	fixture.Refused(t, "an add")(AcceptanceIn(coordinator.ID(), &changed))
	changed = *signed
	changed.IDs = slices.Repeat(signed.IDs, 2)
	fixture.Refused(t, "a second record")(AcceptanceIn(coordinator.ID(), &changed))
}

func TestABoardCountsAcceptancesOfItsOwnDealOnly(t *testing.T) {
	posting := func(terms *Terms) []byte {
		return fixture.Must(PostAcceptance(fixture.Must(Acceptance{Terms: terms}.Sign(key(0), []byte("r")))))
	}
	board := NewBoard(sale(t, 3))
	board.Read(posting(sale(t, 5)))
	fixture.Expect(t, board.Accepted == 0, "another deal's acceptance counted")
	board.Read(posting(board.Terms))
	fixture.Expect(t, board.Accepted.Has(0), "its own did not")
}

func TestAGateTakesNoVoteForAnotherTargetOrFromAStranger(t *testing.T) {
	elsewhere := NewGate(coordinator.ID(), func(*Terms, Promise) bool { return true })
	fixture.Expect(t, isRefusal(elsewhere.Admit(parcel(sale(t, 0), 10))), "it took another target's leg")
	fixture.Expect(t, isRefusal(ClusterGate(target).Admit(parcel(sale(t, 3), 99))), "a stranger passed for a helper")
}

func TestAPromiseHasEachMemberOnceAndNobodyElse(t *testing.T) {
	terms := sale(t, 0)
	promise := promised(terms, Take, 20, 21, 22)
	pledge := NewPledge(target, Take, terms)
	signer := identity.Member(promise[0])
	reply := &pb.Reply{Of: &pb.Reply_Signatures{Signatures: promise[1:pledgeSize]}}
	fixture.Expect(t, pledge.Hear(signer, reply) == nil && pledge.Hear(signer, reply) != nil, "a member pledged twice")
	promise[0] = byte(target.N())
	fixture.Expect(t, !promise.Binds(target, Take, terms.ID()), "a stranger's pledge counted")
}

// A grudge allows everything but the one thing that it names.
type grudge string

func (g grudge) Allows(identity.PublicKey, protocols.Right, protocols.Name) bool { return g != "name" }
func (g grudge) AllowsSome(identity.PublicKey, ...protocols.Right) bool          { return g != "party" }
func (g grudge) Trusts(identity.ClusterID, protocols.Name) bool                  { return g != "carriers" }
func (g grudge) Delivers(identity.ClusterID) bool                                { return g != "target" }
func (g grudge) Ordered() bool                                                   { return g != "ordering" }

func TestAClusterPromisesOnlyWhatItCanKeep(t *testing.T) {
	intoSets := sale(t, 0)
	intoLedger := sale(t, 0)
	intoLedger.Legs[1].Into.Kind = protocols.KindOrder
	for _, c := range []struct {
		terms   *Terms
		role    Role
		cluster *identity.Committee
		stopBy  []grudge
	}{
		{intoSets, Coordinate, coordinator, []grudge{"party", "target"}},
		{intoSets, Take, target, []grudge{"name", "carriers"}},
		{intoLedger, Take, target, []grudge{"name", "carriers", "ordering"}},
	} {
		for _, g := range []grudge{"", "name", "party", "carriers", "target", "ordering"} {
			refusal := Vet(c.terms, c.role, c.cluster.ID(), g, g)
			fixture.Expect(t, (refusal != nil) == slices.Contains(c.stopBy, g),
				fmt.Sprint(c.role, " ", g, ": ", refusal))
		}
	}
	const none = grudge("")
	fixture.Expect(t, Vet(intoSets, Coordinate, target.ID(), none, none) != nil, "it coordinates another's deal")
	fixture.Expect(t, Vet(sale(t, 3), Coordinate, coordinator.ID(), none, none) != nil, "it stands in for helpers")
}

func TestAnInquiryBelievesOneMoreThanCanLie(t *testing.T) {
	terms := sale(t, 0)
	q := NewInquiry(target, terms.ID(), nil, false)
	hear := func(from identity.Member, state *pb.DealState) {
		fixture.Must(0, q.Hear(from, &pb.Reply{Of: &pb.Reply_Deal{Deal: state}}))
	}
	claim := &pb.DealState{Terms: sale(t, 3).Encode(), Accepted: 1, Delivered: 1, Problems: []string{"", "down"}}
	hear(0, claim)
	fixture.Expect(t, q.Terms == nil && q.Ask(0) != nil, "it took other terms for the deal's")
	hear(1, &pb.DealState{Terms: terms.Encode()})
	fixture.Expect(t, !q.Done(), "less than a quorum was enough")
	hear(2, &pb.DealState{})
	s, settled := q.Status()
	fixture.Expect(t, q.Done() && s.Accepted|s.Delivered == 0 && s.Problems[1] == "", "one server's word was enough")
	fixture.Expect(t, !settled, "a claim is settled that has neither f+1 for it nor a quorum against")
	hear(3, &pb.DealState{})
	_, settled = q.Status()
	fixture.Expect(t, settled, "a quorum's denial settles nothing")
	hear(3, claim)
	s, settled = q.Status()
	fixture.Expect(t, settled && s.Accepted == 1 && s.Delivered == 1 && s.Problems[1] == "down", "f+1 were not enough")
}

func TestAStatusIsSettledOnlyIfEveryPartOfItIs(t *testing.T) {
	terms := sale(t, 0)
	q := NewInquiry(target, terms.ID(), terms, false)
	for from, accepted := range []uint64{1, 0, 0} {
		state := &pb.DealState{Accepted: accepted | 2, Delivered: 3}
		fixture.Must(0, q.Hear(identity.Member(from), &pb.Reply{Of: &pb.Reply_Deal{Deal: state}}))
	}
	_, settled := q.Status()
	fixture.Expect(t, !settled, "later legs settled the first")
}

func TestAGateCountsNoVoteUntilItHasSavedTheCoordinatorsMembers(t *testing.T) {
	first := fixture.NewCluster(1)
	later := lineagetest.Replace(first, 1, nil)
	terms := sale(t, 0)
	terms.Coordinator = first.ID()
	fixture.Expect(t, terms.Seal() == nil, "the terms are bad")
	from := func(c fixture.Cluster) *Parcel {
		p := parcel(terms, 0)
		id := terms.ID()
		p.Coordinator, p.Carrier = c.Committee, c.Key(0)
		p.Vote = c.Keys[0].Sign(identity.PurposeVote, c.Domain(), id[:])
		return p
	}
	failure := errors.New("no room")
	gate := ClusterGate(target)
	gate.Remember(NewCoordinators(nil, func(Trail) error { return failure }))
	fixture.Expect(t, errors.Is(gate.Admit(from(later)), ErrNeedsVotes), "a vote counted though nothing was saved")
	failure = nil
	fixture.Expect(t, gate.Admit(from(first)) == nil, "the first member was refused")
	fixture.Must(gate.Parse(from(later).Encode())) // A server that has the leg already goes no further.
	fixture.Expect(t, isRefusal(gate.Admit(from(first))), "a former member's vote counted")
	fixture.Expect(t, gate.Admit(from(later)) == nil, "the new member was refused")
}

func TestTheLargestParcelFitsWithTheLongestLineage(t *testing.T) {
	terms := &Terms{Label: strings.Repeat("l", maxLabel), Coordinator: coordinator.ID()}
	record := make([]byte, protocols.MaxRecordSize)
	name := protocols.Name(strings.Repeat("n", protocols.MaxNameLength))
	for party := range MaxLegs {
		into := protocols.Object{Kind: protocols.KindAdd, Name: name}
		leg := Leg{key(party).Public(), target.ID(), into, protocols.IDOf(record), protocols.MaxRecordSize}
		terms.Legs = append(terms.Legs, leg)
	}
	fixture.Expect(t, terms.Seal() == nil, "the terms are bad")
	largest := &pb.Parcel{
		Terms: terms.Encode(), Leg: MaxLegs - 1, Record: record, Lineage: make([]byte, lineage.MaxSize),
		Promise: make([]byte, epochSize+identity.MaxMembers*pledgeSize),
		Carrier: make([]byte, len(identity.PublicKey{})), Vote: make([]byte, identity.SignatureSize),
	}
	fixture.Expect(t, len(pb.Marshal(largest)) <= MaxParcel, "it does not fit")
}

func TestAGateChecksNoLineageForADealThatItHasNotPromised(t *testing.T) {
	terms := sale(t, 0)
	parse := func(promise Promise, founders *identity.Committee) error {
		p := parcel(terms, 10)
		p.Promise = promise
		var m pb.Parcel
		if err := pb.Unmarshal(p.Encode(), &m, 8); err != nil {
			t.Fatal(err)
		}
		m.Lineage = pb.Marshal(&pb.Lineage{Founders: founders.Encode(), Links: [][]byte{[]byte("junk")}})
		_, err := ClusterGate(target).Parse(pb.Marshal(&m))
		return err
	}
	good := promised(terms, Take, 20, 21, 22)
	if err := parse(good, coordinator); err == nil || errors.Is(err, errNotPromised) {
		t.Errorf("a promised deal's link was not checked: %v", err)
	}
	if err := parse(nil, coordinator); !errors.Is(err, errNotPromised) {
		t.Errorf("with no promise: %v", err)
	}
	if err := parse(good, cluster(10, 1)); !errors.Is(err, errNotPromised) {
		t.Errorf("with another cluster's lineage: %v", err)
	}
}

func isRefusal(err error) bool { return err != nil && !errors.Is(err, ErrNeedsVotes) }
