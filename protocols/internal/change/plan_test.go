package change

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/lineage/lineagetest"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

var newcomer = identity.KeyFromSeed([32]byte{9, 9})

// draft returns a plan that puts the newcomer in member 0's place.
func draft(c fixture.Cluster) *pb.Plan {
	id, domain := c.ID(), c.Domain()
	return &pb.Plan{
		Version: PlanVersion, Cluster: id[:], Epoch: uint32(c.Epoch()), Follows: domain[:], F: uint32(c.F()),
		Members: append(lineagetest.Seats(c.Keys[1:]...), lineagetest.Seats(newcomer)...),
	}
}

func approved(c fixture.Cluster, m *pb.Plan, by ...*identity.Key) *Plan {
	plan := fixture.Must(ParsePlan(c.Committee, m))
	for _, key := range by {
		m.Approvals = append(m.Approvals, plan.Approval(key))
	}
	return fixture.Must(ParsePlan(c.Committee, m))
}

func signedCut(a *attempt, cut *gset.Point, by ...*identity.Key) *value {
	v := &value{attempt: a, cut: cut}
	for _, key := range by {
		v.signatures = append(v.signatures, sign(key, identity.PurposeCut, a.Old, a.cutMessage(cut)))
	}
	return v
}

func proposalOf(v *value) []byte {
	proposal := &votingpb.ChangeProposal{Value: v.proto()}
	return pb.Marshal(&votingpb.ChangeFrame{Of: &votingpb.ChangeFrame_Proposal{Proposal: proposal}})
}

func TestAPlanIsRefusedWithTheReason(t *testing.T) {
	first := fixture.NewCluster(7)
	c := lineagetest.Replace(first, 1, nil, first.Keys[0])
	join, seats := lineagetest.Join, lineagetest.Seats
	fixture.Must(ParsePlan(c.Committee, draft(c)))
	for _, each := range []struct {
		reason string
		spoil  func(*pb.Plan)
	}{
		{"version", func(m *pb.Plan) { m.Version++ }},
		{"version", func(m *pb.Plan) { m.ProtoReflect().SetUnknown(unknownField) }},
		{"version", func(m *pb.Plan) { m.Members[0].ProtoReflect().SetUnknown(unknownField) }},
		{"another cluster", func(m *pb.Plan) { m.Cluster[0] ^= 1 }},
		{"follows epoch 0", func(m *pb.Plan) { m.Epoch = 0 }},
		{"follows epoch", func(m *pb.Plan) { m.Follows[0] ^= 1 }},
		{"too large", func(m *pb.Plan) { m.Targets = []string{strings.Repeat("x", maxPlan)} }},
		{"too large", func(m *pb.Plan) { m.Targets = make([]string, 100_000) }},
		{"too large", func(m *pb.Plan) { m.Members[0].Addresses = make([]string, lineage.MaxAddresses+1) }},
		{"malformed", func(m *pb.Plan) { m.Members[0].Key = nil }},
		{"malformed", func(m *pb.Plan) { m.Absent = []byte{1} }},
		{"at least one member", func(m *pb.Plan) { m.Members = nil }},
		{"too few for f = 3", func(m *pb.Plan) { m.F++ }},
		{"repeated", func(m *pb.Plan) { m.Members[0] = m.Members[1] }},
		{"is stolen", func(m *pb.Plan) { m.Stolen = join(c.Keys[1]) }},
		{"is stolen", func(m *pb.Plan) { m.Members[0] = seats(first.Keys[0])[0] }},
		{"not a member", func(m *pb.Plan) { m.Absent = join(newcomer) }},
		{"not a member", func(m *pb.Plan) { m.Absent = join(first.Keys[0]) }},
		{"bears only f = 2", func(m *pb.Plan) { m.Stolen, m.Absent = join(c.Keys[0]), join(c.Keys[1:3]...) }},
		{"not absent", func(m *pb.Plan) { m.F, m.Members, m.Absent = 1, seats(c.Keys[:4]...), join(c.Keys[:2]...) }},
		{"is not a member", func(m *pb.Plan) { m.Approvals = append(m.Approvals, approved(c, m).Approval(newcomer)) }},
		{"edited", func(m *pb.Plan) { approved(c, m, c.Keys[0]).encoded.F-- }},
	} {
		m := draft(c)
		each.spoil(m)
		if _, err := ParsePlan(c.Committee, m); err == nil || !strings.Contains(err.Error(), each.reason) {
			t.Errorf("got %v, and not %q", err, each.reason)
		}
	}
}

func TestAnyKeyMayBeMarkedAsStolen(t *testing.T) {
	c := fixture.NewCluster(4)
	m := draft(c)
	m.Stolen = lineagetest.Join(fixture.Client)
	plan := fixture.Must(ParsePlan(c.Committee, m))
	fixture.Expect(t, plan.New.IsStolen(fixture.Client.Public()) && plan.Absent == 0, "it is not, or counts as absent")
}

var unknownField = protowire.AppendVarint(protowire.AppendTag(nil, 99, protowire.VarintType), 1)

func TestAPlanTakesAQuorumOfDifferentKeysThatAreNotStolen(t *testing.T) {
	c := fixture.NewCluster(4)
	lacks := func(p *Plan) bool { return errors.Is(p.CheckApproved(), ErrUnapproved) }
	fixture.Must(0, approved(c, draft(c), c.Keys[:3]...).CheckApproved())
	fixture.Expect(t, lacks(approved(c, draft(c), c.Keys[0], c.Keys[1], c.Keys[1])), "an approval counted twice")
	m := draft(c)
	m.Stolen = lineagetest.Join(c.Keys[0])
	fixture.Expect(t, lacks(approved(c, m, c.Keys[:3]...)), "a stolen key's approval counted")
}

func TestOnlyAMemberThatIsNotStolenStartsAnAttemptAndOnlyItGivesOrders(t *testing.T) {
	c := fixture.NewCluster(4)
	m := draft(c)
	m.Stolen = lineagetest.Join(c.Keys[0])
	plan := approved(c, m, c.Keys...)
	order := func(starter, caller *identity.Key) (Order, error) {
		q := &pb.ChangeQuery{Plan: m, Number: 1, Starter: newAttempt(plan, 1, starter).signed}
		return ParseOrder(c.Committee, caller.Public(), q)
	}
	fixture.Must(order(c.Keys[1], c.Keys[1]))
	fixture.Must(order(newcomer, newcomer))
	fixture.Refused(t, "a stolen key's attempt")(order(c.Keys[0], c.Keys[0]))
	fixture.Refused(t, "a stranger's attempt")(order(fixture.Client, fixture.Client))
	fixture.Refused(t, "an order for another's attempt")(order(c.Keys[1], c.Keys[2]))
}

func TestACutTakesEveryOldMemberThatIsPresentAndAQuorumOfTheNew(t *testing.T) {
	c := fixture.NewCluster(4)
	decode := func(m *pb.Plan, by ...*identity.Key) (*Message, error) {
		a := newAttempt(approved(c, m, c.Keys...), 1, newcomer)
		return Decode(c.Committee, proposalOf(signedCut(a, &gset.Point{}, by...)))
	}
	fixture.Must(decode(draft(c), c.Keys...))
	fixture.Refused(t, "a cut without member 0")(decode(draft(c), c.Keys[1], c.Keys[2], c.Keys[3], newcomer))
	m := draft(c)
	m.Absent = lineagetest.Join(c.Keys[1])
	fixture.Refused(t, "a cut with two of the new")(decode(m, c.Keys[0], c.Keys[2], c.Keys[3]))
	fixture.Must(decode(m, c.Keys[0], c.Keys[2], c.Keys[3], newcomer))
}

// Members put what they are given into their own frames. If the others refused those, the attempt would never end.
func TestNoSignatureCanBePadded(t *testing.T) {
	c := fixture.NewCluster(4)
	for what, of := range map[string]func(*value) *pb.Signature{
		"an approval":           func(v *value) *pb.Signature { return v.encoded.GetApprovals()[0] },
		"a starter's signature": func(v *value) *pb.Signature { return v.signed },
		"a cut's signature":     func(v *value) *pb.Signature { return v.signatures[0] },
	} {
		v := signedCut(newAttempt(approved(c, draft(c), c.Keys...), 1, newcomer), &gset.Point{}, c.Keys...)
		of(v).ProtoReflect().SetUnknown(unknownField)
		fixture.Refused(t, what+" with padding")(Decode(c.Committee, proposalOf(v)))
	}
}

func TestACutFitsInAFrameThoughLiarsHaveUsedUpTheirIncarnations(t *testing.T) {
	c := fixture.NewCluster(identity.MaxMembers)
	cut := &gset.Point{Cut: brb.Cut{}}
	for m := range identity.Member(c.F()) {
		for i := range brb.MaxIncarnations {
			cut.Cut[brb.Origin{Member: m, Incarnation: brb.Incarnation(i)}] = 1
		}
	}
	frame := proposalOf(signedCut(newAttempt(approved(c, draft(c), c.Keys...), 1, newcomer), cut, c.Keys...))
	if _, err := Decode(c.Committee, frame); err != nil || len(frame) > MaxFrame {
		t.Errorf("a frame of %d bytes: %v", len(frame), err)
	}
}

// One that took over an absent member's disk may hold more. It would have to discard everything, after it had signed.
func TestANewServerSignsOnlyTheVeryCutThatItHolds(t *testing.T) {
	c := fixture.NewCluster(4)
	at := func(number, height uint64) *gset.Point { return &gset.Point{Cut: brb.Cut{{}: number}, Height: height} }
	o := Order{value: &value{attempt: newAttempt(approved(c, draft(c), c.Keys...), 1, newcomer), cut: at(2, 2)}}
	signs := func(p *gset.Point) bool { return Learn(o, newcomer, p).GetSignature() != nil }
	fixture.Expect(t, signs(at(2, 2)), "it did not sign")
	fixture.Expect(t, !signs(nil) && !signs(at(1, 2)) && !signs(at(2, 1)), "it signed with less")
	fixture.Expect(t, !signs(at(3, 2)) && !signs(at(2, 3)), "it signed with more")
}

// FuzzPlanOrderAndFrame gives each input to the decoders of a plan, a driver's order, a state and a member's frame.
func FuzzPlanOrderAndFrame(f *testing.F) {
	c := fixture.NewCluster(4)
	plan := approved(c, draft(c), c.Keys...)
	v := signedCut(newAttempt(plan, 1, newcomer), &gset.Point{Cut: brb.Cut{{}: 2}}, c.Keys...)
	f.Add(pb.Marshal(plan.Proto()))
	f.Add(proposalOf(v))
	f.Add(pb.Marshal(&pb.ChangeQuery{
		Plan: plan.Proto(), Number: 1, Starter: v.signed, Hold: true, Cut: v.cut.Proto(), Signatures: v.signatures,
	}))
	f.Add(pb.Marshal(Learn(Order{value: v}, newcomer, v.cut)))
	f.Add(slices.Repeat([]byte{0x3a, 0}, 4000))
	f.Fuzz(func(t *testing.T, data []byte) {
		check := func(m proto.Message, use func()) {
			fields, _ := pb.CountFields(data, m, maxFields)
			memcap.Check(t, 16*len(data)+512*fields+64<<10, func() {
				if pb.Unmarshal(data, m, maxFields) == nil {
					use()
				}
			})
		}
		p, q, s := new(pb.Plan), new(pb.ChangeQuery), new(pb.ChangeState)
		check(p, func() { _, _ = ParsePlan(c.Committee, p) })
		check(new(votingpb.ChangeFrame), func() { _, _ = Decode(c.Committee, data) })
		check(q, func() {
			if o, err := ParseOrder(c.Committee, newcomer.Public(), q); err == nil {
				Learn(o, newcomer, v.cut)
			}
		})
		check(s, func() {
			d := NewDriver(plan, newcomer)
			for _, key := range slices.Repeat(d.Servers(), 2) {
				_ = d.Hear(key, &pb.Reply{Of: &pb.Reply_Change{Change: s}})
			}
			d.Tick()
		})
	})
}
