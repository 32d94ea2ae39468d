package deal

import (
	"errors"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

func key(i int) *identity.Key { return identity.KeyFromSeed([32]byte{byte(i)}) }

// cluster returns a committee of the keys first, first+1 and so on.
func cluster(first, n int) *identity.Committee {
	var keys []identity.PublicKey
	for i := range n {
		keys = append(keys, key(first+i).Public())
	}
	committee, _ := identity.NewCommittee(identity.Nonce{}, identity.MaxFaults(n), keys)
	return committee
}

var coordinator, target = cluster(10, 7), cluster(20, 4)

func sale(t testing.TB, helpers int) *Terms {
	t.Helper()
	terms := &Terms{Label: "sale", Coordinator: coordinator.ID()}
	for party := range 2 {
		into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
		terms.Legs = append(terms.Legs, Leg{key(party).Public(), target.ID(), into, protocols.IDOf([]byte("r")), 1})
	}
	if helpers > 0 {
		terms.Helpers = &Helpers{Set: "board"}
		for i := range helpers {
			terms.Helpers.Keys = append(terms.Helpers.Keys, key(30+i).Public())
		}
	}
	if err := terms.Seal(); err != nil {
		t.Fatal(err)
	}
	return terms
}

func promised(t *Terms, role Role, signers ...int) (p Promise) {
	id := t.ID()
	for _, i := range signers {
		member, _ := target.Member(key(i).Public())
		signature := key(i).Sign(role, target.ID(), id[:])
		p = append(append(p, byte(member)), signature[:]...)
	}
	return p
}

func parcel(t *Terms, carrier int) *Parcel {
	return &Parcel{
		Terms: t, Record: []byte("r"), Promise: promised(t, Take, 20, 21, 22), Coordinator: coordinator,
		Carrier: key(carrier).Public(), Vote: Vote(key(carrier), t),
	}
}

func TestAGateNeedsOneMoreVoteThanCanBeLies(t *testing.T) {
	for _, tc := range []struct{ helpers, firstCarrier, liars int }{
		{0, 10, 2}, {1, 30, 0}, {3, 30, 1}, {4, 30, 1}, {5, 30, 2},
	} {
		terms := sale(t, tc.helpers)
		gate := ClusterGate(target)
		for i := range 3 * tc.liars {
			if err := gate.Admit(parcel(terms, tc.firstCarrier+i%tc.liars)); !errors.Is(err, ErrNeedsVotes) {
				t.Fatalf("%+v: %v", tc, err)
			}
		}
		if err := gate.Admit(parcel(terms, tc.firstCarrier+tc.liars)); err != nil {
			t.Errorf("%+v: %v", tc, err)
		}
	}
}

func TestAGateRefusesWhatIsForged(t *testing.T) {
	terms := sale(t, 0)
	for what, change := range map[string]func(*Parcel){
		"another record":          func(p *Parcel) { p.Record = []byte("x") },
		"another's vote":          func(p *Parcel) { p.Carrier = key(11).Public() },
		"a stranger's vote":       func(p *Parcel) { *p = *parcel(terms, 99) },
		"a committee of its own":  func(p *Parcel) { p.Coordinator = cluster(10, 1) },
		"too small a promise":     func(p *Parcel) { p.Promise = promised(terms, Take, 20, 21) },
		"one signer thrice":       func(p *Parcel) { p.Promise = promised(terms, Take, 20, 20, 20) },
		"a promise to coordinate": func(p *Parcel) { p.Promise = promised(terms, Coordinate, 20, 21, 22) },
		"another deal's promise":  func(p *Parcel) { p.Promise = promised(sale(t, 1), Take, 20, 21, 22) },
	} {
		p := parcel(terms, 10)
		change(p)
		if err := ClusterGate(target).Admit(p); err == nil || errors.Is(err, ErrNeedsVotes) {
			t.Errorf("a parcel with %s: %v", what, err)
		}
	}
}

func TestTheIDCoversAllThatIsAgreed(t *testing.T) {
	ids := []protocols.DealID{sale(t, 0).ID(), sale(t, 1).ID(), sale(t, 3).ID()}
	for _, change := range []func(*Terms){
		func(t *Terms) { t.Label += "!" }, func(t *Terms) { t.Coordinator[0]++ }, func(t *Terms) {
			slices.Reverse(t.Legs)
		},
		func(t *Terms) { t.Legs[1].Party[0]++ }, func(t *Terms) { t.Legs[1].Target[0]++ }, func(t *Terms) {
			t.Legs[1].Record[0]++
		},
		func(t *Terms) { t.Legs[1].Into.Name = "z" }, func(t *Terms) { t.Legs[1].Into.Kind = protocols.KindOrder },
	} {
		terms := sale(t, 0)
		change(terms)
		if terms.Seal() != nil || slices.Contains(ids, terms.ID()) {
			t.Errorf("change %d left the ID alone", len(ids)-2)
		}
		ids = append(ids, terms.ID())
	}
}

func TestABoardTakesALegForDeliveredOnlyFromACorrectHelper(t *testing.T) {
	terms := sale(t, 3)
	board := NewBoard(terms)
	leg := protocols.LegID{Deal: terms.ID()}
	for _, record := range [][]byte{
		// One helper twice.
		PostNotice(key(30), terms.Coordinator, leg, 0), PostNotice(key(30), terms.Coordinator, leg, 0),
		PostNotice(key(99), terms.Coordinator, leg, 0), PostNotice(key(31), target.ID(), leg, 0), []byte("junk"),
	} {
		board.Read(record)
		if board.Delivered != 0 {
			t.Fatal("one helper's word was enough")
		}
	}
	board.Read(PostNotice(key(31), terms.Coordinator, leg, 0))
	if !board.Delivered.Has(0) {
		t.Error("two of three helpers were not enough")
	}
}

// No bytes but those of a genuine vote get a leg past a gate, or pass for an acceptance.
func FuzzDealMessages(f *testing.F) {
	terms := sale(f, 3)
	acceptance, _ := Acceptance{Terms: terms}.Sign(key(0), []byte("r"))
	posting, _ := PostAcceptance(acceptance)
	for _, seed := range [][]byte{
		terms.Encode(), parcel(terms, 30).Encode(), parcel(sale(f, 0), 10).Encode(), posting,
		PostNotice(key(30), terms.Coordinator, protocols.LegID{Deal: terms.ID()}, 1),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if p, err := ParseParcel(data); err == nil && ClusterGate(target).Admit(p) == nil {
			t.Error("one parcel opened a gate")
		}
		if parsed, err := ParseTerms(data); err == nil && !slices.Equal(parsed.Encode(), data) {
			t.Error("two encodings are one deal")
		}
		board := NewBoard(terms)
		board.Read(data)
		if board.Accepted.Has(1) || board.Delivered != 0 {
			t.Error("something was forged")
		}
		var reply pb.Reply
		if inquiry := NewInquiry(coordinator, terms.ID(), terms, true); pb.Unmarshal(data, &reply, len(data)) == nil &&
			inquiry.Hear(0, &reply) == nil {
			if status, _ := inquiry.Status(); status.Accepted != 0 {
				t.Error("one server's word was enough")
			}
		}
	})
}
