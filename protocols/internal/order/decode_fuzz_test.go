package order

import (
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A soleMember is a whole cluster, so all that it signs is a quorum's word. Its machine can only decode.
type soleMember struct{ *Machine }

func newSoleMember() soleMember {
	key := identity.KeyFromSeed([32]byte{1})
	committee, _ := identity.NewCommittee(identity.Nonce{}, 0, []identity.PublicKey{key.Public()})
	return soleMember{&Machine{committee: committee, key: key}}
}

// value has one request of empty records.
func (s soleMember) value(t testing.TB, records int) *Value {
	header := protocols.Header{Kind: protocols.KindOrder, Name: "l"}
	signed, err := protocols.SignRequest(s.key, s.committee.ID(), header, make([][]byte, records))
	if err != nil {
		t.Fatal(err)
	}
	digests := []protocols.Digest{signed.Request().Digest}
	admissions := []*admission{newAdmission(SignAdmission(s.committee, s.key, digests), digests)}
	return NewValue(Metadata{Height: 1}, []Admitted{{signed.Request(), admissions}})
}

func (s soleMember) vote(step tendermint.Step, v *Value) *votingpb.SignedVote {
	return tendermint.Sign(s.committee, s.key, tendermint.Vote{Step: step, Height: 1, Digest: v.digest}).Proto()
}

func (s soleMember) quorum(step tendermint.Step, v *Value) *votingpb.Quorum {
	vote := s.vote(step, v)
	return &votingpb.Quorum{Vote: vote.GetVote(), Signers: 1, Signatures: vote.GetSignature()}
}

func inSmartBFTsForm(v *Value) *votingpb.Value {
	metadata := pb.Marshal(&votingpb.SmartBFTMetadata{Height: 1})
	return &votingpb.Value{Header: v.encoded.GetHeader(), Payload: v.encoded.GetPayload(), Metadata: metadata}
}

func proposing(v *votingpb.Value) *votingpb.Frame {
	return &votingpb.Frame{Of: &votingpb.Frame_Proposal{Proposal: &votingpb.Proposal{Value: v}}}
}

func answering(decisions ...*votingpb.Decision) *votingpb.Frame {
	return &votingpb.Frame{Of: &votingpb.Frame_Decisions{Decisions: &votingpb.Decisions{Decisions: decisions}}}
}

func relaying(decisions ...*pb.Decision) *pb.Relay {
	return &pb.Relay{Of: &pb.Relay_Decisions{Decisions: &pb.Decisions{Decisions: decisions}}}
}

// requestsCost returns what the requests in a payload are charged, up to the first that is cut short.
func requestsCost(payload []byte) (cost int) {
	for range maxValueRequests {
		data, n := protowire.ConsumeBytes(payload)
		if n < 0 || len(data) < identity.SignatureSize {
			break
		}
		cost += protocols.RequestCost(data)
		payload = payload[n:]
	}
	return cost
}

// frameCap goes by size, by fields, and by what the requests in a frame's value are charged. A frame's
// fields are not bounded by its size, since SmartBFT stored commits that repeat a signer and say no more.
func frameCap(data []byte, m proto.Message) int {
	fields, _ := pb.CountFields(data, m, maxFields)
	limit := 16*len(data) + 256*fields + 16<<10
	var frame votingpb.Frame
	if pb.Unmarshal(data, &frame, maxFields) == nil {
		cost := requestsCost(frame.GetOverdue().GetPayload())
		cost += requestsCost(frame.GetProposal().GetValue().GetPayload())
		limit += cost + cost/2
	}
	return limit
}

// FuzzOrderingFrames gives each input to the decoders of a frame and of a relay from SmartBFT.
func FuzzOrderingFrames(f *testing.F) {
	s := newSoleMember()
	v := s.value(f, 2)
	prevotes := s.quorum(tendermint.Prevote, v)
	old := inSmartBFTsForm(v)
	digest := digestOf(old)
	signature := s.key.Sign(identity.PurposeCommit, s.committee.ID(), digest[:])
	commits := []*pb.CommitSignature{{Signer: 1, Value: signature[:], Message: digest[:]}, {Signer: 1}}
	admission := SignAdmission(s.committee, s.key, make([]protocols.Digest, 3))
	again := &votingpb.Proposal{Round: 1, Value: v.encoded, Proof: prevotes}
	for _, valid := range []proto.Message{
		&votingpb.Frame{Of: &votingpb.Frame_Admission{Admission: admission}},
		&votingpb.Frame{Of: &votingpb.Frame_Vote{Vote: s.vote(tendermint.Precommit, v)}},
		&votingpb.Frame{Of: &votingpb.Frame_Polka{Polka: &votingpb.Polka{Prevotes: prevotes, Value: v.encoded}}},
		&votingpb.Frame{Of: &votingpb.Frame_Report{Report: &votingpb.Report{Stored: 1, Round: 2, History: digest[:]}}},
		&votingpb.Frame{Of: &votingpb.Frame_Overdue{Overdue: v.encoded}},
		&votingpb.Frame{Of: &votingpb.Frame_Pull{Pull: 1}},
		&votingpb.Frame{Of: &votingpb.Frame_Proposal{Proposal: again}},
		proposing(v.encoded),
		proposing(old),
		proposing(s.value(f, protocols.MaxRequestRecords).encoded),
		answering(&votingpb.Decision{
			Header: v.encoded.GetHeader(), Payload: v.encoded.GetPayload(), Metadata: v.encoded.GetMetadata(),
			Precommits: s.quorum(tendermint.Precommit, v),
		}),
		&pb.Relay{Of: &pb.Relay_Height{Height: 1}},
		relaying(&pb.Decision{
			Header: old.GetHeader(), Payload: old.GetPayload(), Metadata: old.GetMetadata(), Signatures: commits,
		}),
	} {
		channel := Votes
		if _, isRelay := valid.(*pb.Relay); isRelay {
			channel = SmartBFT
		}
		if _, err := s.Decode(0, channel, pb.Marshal(valid)); err != nil {
			f.Fatalf("%v: %v", valid, err)
		}
		f.Add(pb.Marshal(valid))
	}
	padded := &votingpb.Value{Header: pb.Marshal(&pb.Admissions{Admissions: make([]*pb.Admission, 2000)})}
	f.Add(pb.Marshal(&votingpb.Frame{Of: &votingpb.Frame_Overdue{Overdue: padded}}))
	f.Add(pb.Marshal(answering(make([]*votingpb.Decision, 2000)...)))
	f.Add(pb.Marshal(relaying(make([]*pb.Decision, 2000)...)))

	f.Fuzz(func(t *testing.T, data []byte) {
		var message *Message
		memcap.Check(t, frameCap(data, new(votingpb.Frame)), func() { message, _ = s.Decode(0, Votes, data) })
		if message != nil && message.Cost() < parsedCost(message) {
			t.Errorf("it is charged %d, and holds requests that cost %d", message.Cost(), parsedCost(message))
		}
		// A relay's decisions are copied into today's form.
		memcap.Check(t, frameCap(data, new(pb.Relay))+maxPulled*256, func() { _, _ = s.Decode(0, SmartBFT, data) })
	})
}

// parsedCost returns the cost of the parsed requests that a message holds.
func parsedCost(m *Message) (cost int) {
	var requests []*protocols.Request
	for _, r := range m.overdue {
		requests = append(requests, r.Request)
	}
	for _, d := range m.decisions {
		requests = append(requests, d.requests...)
	}
	if m.proposal != nil {
		requests = append(requests, m.proposal.Value.requests...)
	}
	if m.polka != nil {
		requests = append(requests, m.polka.Value.requests...)
	}
	for _, r := range requests {
		cost += r.Cost()
	}
	return cost
}

func TestEmptyAdmissionsAreRefusedBeforeTheyAreDecoded(t *testing.T) {
	s := newSoleMember()
	padded := &votingpb.Value{Header: slices.Repeat([]byte{0x0a, 0}, 100_000)}
	frame := pb.Marshal(&votingpb.Frame{Of: &votingpb.Frame_Overdue{Overdue: padded}})
	memcap.Check(t, 2*len(frame), func() {
		if _, err := s.Decode(0, Bulk, frame); err == nil {
			t.Error("it was accepted")
		}
	})
}

func TestABadValueKeepsNoParsedRequests(t *testing.T) {
	s := newSoleMember()
	unadmitted := inSmartBFTsForm(s.value(t, protocols.MaxRequestRecords))
	unadmitted.Header = nil
	message, err := s.Decode(0, Votes, pb.Marshal(proposing(unadmitted)))
	if err != nil {
		t.Fatal(err)
	}
	if message.proposal.Value.check(s.committee) == nil {
		t.Fatal("a value with no admissions is valid")
	}
	if held := parsedCost(message); held > message.Cost() {
		t.Errorf("it was charged %d, and holds requests that cost %d", message.Cost(), held)
	}
}
