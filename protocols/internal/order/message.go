package order

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Channel is one kind of traffic between members, on a stream of its own.
type Channel uint8

const (
	// Votes carries all that a height waits for.
	Votes Channel = iota
	// Bulk carries overdue requests and catch-up, which must not hold votes up.
	Bulk
	// SmartBFT carries a [pb.Relay], to or from a member that has not been upgraded.
	SmartBFT
)

// A Frame is an encoded message to some members.
type Frame struct {
	To      identity.MemberSet
	Channel Channel
	Data    []byte
}

// A Message is a decoded frame, with every signature of a member in it checked. Only [Machine.Decode]
// makes one, so nothing else can reach the rules. It holds one kind of content, or none if it is to be ignored.
type Message struct {
	// These three are about one height.
	height   tendermint.Height
	proposal *tendermint.Proposal[*Value]
	vote     *tendermint.SignedVote
	polka    *tendermint.Polka[*Value]

	admission *admission
	overdue   []Admitted
	report    *report
	pull      tendermint.Height
	decisions []decision

	cost int
}

// Cost returns about how many bytes of memory the message takes.
func (m *Message) Cost() int { return m.cost }

// maxFields bounds the protobuf fields of a frame: the signatures of a full answer to a pull.
const maxFields = maxPulled * (16 + 4*identity.MaxMembers)

var errTooManyDecisions = errors.New("an answer has too many decisions")

// These stand for the memory that a decoded decision, and each of its commits, takes besides its bytes.
const (
	decisionOverhead = 1 << 10
	commitOverhead   = 128
)

// Decode checks a frame from the member at the other end of an authenticated connection. It alone
// is safe to call from any goroutine.
func (m *Machine) Decode(from identity.Member, channel Channel, data []byte) (*Message, error) {
	d := decoder{committee: m.committee, from: from, Message: &Message{cost: len(data)}}
	decode := d.frame
	if channel == SmartBFT {
		decode = d.relay
	}
	if err := decode(data); err != nil {
		return nil, err
	}
	return d.Message, nil
}

type decoder struct {
	committee *identity.Committee
	from      identity.Member
	*Message
}

func (d decoder) frame(data []byte) (err error) {
	var frame votingpb.Frame
	if err := pb.Unmarshal(data, &frame, maxFields); err != nil {
		return err
	}
	switch of := frame.GetOf().(type) {
	case *votingpb.Frame_Admission:
		return d.decodeAdmission(of.Admission)
	case *votingpb.Frame_Proposal:
		return d.decodeProposal(of.Proposal)
	case *votingpb.Frame_Vote:
		return d.decodeVote(of.Vote)
	case *votingpb.Frame_Polka:
		return d.decodePolka(of.Polka)
	case *votingpb.Frame_Overdue:
		return d.decodeOverdue(of.Overdue)
	case *votingpb.Frame_Report:
		d.report, err = parseReport(of.Report)
	case *votingpb.Frame_Pull:
		d.pull = tendermint.Height(of.Pull)
	case *votingpb.Frame_Decisions:
		return d.decodeDecisions(of.Decisions.GetDecisions())
	}
	return err
}

// relay takes what it needs to follow a member that runs SmartBFT.
func (d decoder) relay(data []byte) error {
	var relay pb.Relay
	if err := pb.Unmarshal(data, &relay, maxFields); err != nil {
		return err
	}
	if height, isHeight := relay.GetOf().(*pb.Relay_Height); isHeight {
		d.report = &report{stored: tendermint.Height(height.Height), smartBFT: true}
	}
	if len(relay.GetDecisions().GetDecisions()) > maxPulled {
		return errTooManyDecisions
	}
	var decisions []*votingpb.Decision
	for _, m := range relay.GetDecisions().GetDecisions() {
		decisions = append(decisions, &votingpb.Decision{
			Header: m.GetHeader(), Payload: m.GetPayload(), Metadata: m.GetMetadata(), Commits: m.GetSignatures(),
		})
	}
	return d.decodeDecisions(decisions)
}

func (d decoder) decodeAdmission(m *pb.Admission) (err error) {
	if m.GetMember() != uint32(d.from) { // Passing on old ones would push a member's new ones out.
		return errors.New("an admission is not its sender's")
	}
	d.admission, err = verifyAdmission(d.committee, m)
	d.cost += len(m.GetRequests()) // It keeps the digests in two forms.
	return err
}

func (d decoder) decodeVote(m *votingpb.SignedVote) error {
	vote, err := tendermint.VerifyVote(d.committee, d.from, m)
	d.vote = &vote
	d.height = vote.Height
	return err
}

func (d decoder) decodeProposal(m *votingpb.Proposal) error {
	round, err := tendermint.ParseRound(m.GetRound())
	if err != nil {
		return err
	}
	if m.GetProof() != nil {
		polka, err := verifyPolka(d.committee, &votingpb.Polka{Prevotes: m.GetProof(), Value: m.GetValue()})
		if err != nil {
			return err
		}
		if polka.Prevotes.Round >= round {
			return errors.New("a proposal's proof is not from an earlier round")
		}
		d.proposal = &tendermint.Proposal[*Value]{Round: round, Value: polka.Value, Proof: polka.Prevotes}
		d.hold(polka.Value)
		return nil
	}
	value, err := ParseValue(d.committee, m.GetValue())
	// SmartBFT's values have no limit on records, so one is read only at the height where it can be valid.
	if err == nil && !value.smartBFT {
		err = value.check(d.committee)
	}
	if err != nil {
		return err
	}
	d.proposal = &tendermint.Proposal[*Value]{Round: round, Value: value}
	d.hold(value)
	return nil
}

func (d decoder) decodePolka(m *votingpb.Polka) (err error) {
	d.polka, err = verifyPolka(d.committee, m)
	if err == nil {
		d.hold(d.polka.Value)
	}
	return err
}

func verifyPolka(committee *identity.Committee, m *votingpb.Polka) (*tendermint.Polka[*Value], error) {
	value, err := ParseValue(committee, m.GetValue())
	if err != nil {
		return nil, err
	}
	prevotes, err := verifyQuorumFor(committee, tendermint.Prevote, m.GetPrevotes(), value)
	if err != nil {
		return nil, err
	}
	return &tendermint.Polka[*Value]{Value: value, Prevotes: prevotes}, nil
}

func (d decoder) decodeOverdue(m *votingpb.Value) (err error) {
	if len(m.GetHeader())+len(m.GetPayload()) > maxValueBytes {
		return errors.New("a group of overdue requests is too large")
	}
	value := &Value{encoded: m}
	d.overdue, err = value.Admitted(d.committee)
	d.charge(value)
	d.cost += 2 * len(m.GetHeader()) // The requests keep their admissions, which are thrice as large once decoded.
	return err
}

func (d decoder) decodeDecisions(encoded []*votingpb.Decision) error {
	if len(encoded) > maxPulled {
		return errTooManyDecisions
	}
	for _, m := range encoded {
		decided, err := verifyDecision(d.committee, m)
		if err != nil {
			return err
		}
		d.decisions = append(d.decisions, decided)
		d.cost += decisionOverhead + commitOverhead*len(decided.commits)
	}
	return nil
}

// hold makes the message one about a value's height.
func (d decoder) hold(v *Value) {
	d.height = v.Height
	d.charge(v)
}

// charge adds what a value's requests take, if they have been read, besides their bytes.
func (d decoder) charge(v *Value) {
	for _, r := range v.requests {
		d.cost += r.Cost() - len(r.Bytes)
	}
}

// digestIn reads a digest that may be absent.
func digestIn(field []byte) (digest protocols.Digest, wellFormed bool) {
	copy(digest[:], field)
	return digest, len(field) == 0 || len(field) == len(digest)
}
