package change

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// MaxFrame is the size of the largest frame between members, in bytes.
	MaxFrame  = 2 * maxPlan
	maxFields = lineage.SeatFields + brb.MaxProgressFields + maxTargets + 4<<10
)

// A Frame is an encoded message to some members.
type Frame struct {
	To   identity.MemberSet
	Data []byte
}

// A Message is a decoded frame. All its signatures are checked but a vote's, which takes knowing its sender.
type Message struct {
	report *votingpb.ChangeReport
	vote   *votingpb.SignedVote
	// value comes alone for an attempt, with a round for a proposal, and with a quorum for a polka or a decision.
	value      *value
	isProposal bool
	round      tendermint.Round
	quorum     *tendermint.Quorum
}

// Decode checks a member's frame. It is safe to call from any goroutine.
func Decode(committee *identity.Committee, data []byte) (*Message, error) {
	var frame votingpb.ChangeFrame
	err := pb.Unmarshal(data, &frame, maxFields)
	m := &Message{report: frame.GetReport(), vote: frame.GetVote(), isProposal: frame.GetProposal() != nil}
	switch {
	case err != nil:
	case frame.GetAttempt() != nil:
		m.value, err = parseValue(committee, &votingpb.ChangeValue{Attempt: frame.GetAttempt()})
	case m.isProposal:
		err = m.decodeValue(committee, frame.GetProposal())
	case frame.GetCertified() != nil:
		err = m.decodeValue(committee, frame.GetCertified())
	case max(m.report.GetRound(), m.report.GetPolkaRounds()) > uint32(tendermint.MaxRound):
		err = errors.New("a report is malformed")
	}
	return m, err
}

func (m *Message) decodeValue(committee *identity.Committee, p *votingpb.ChangeProposal) (err error) {
	m.round, err = tendermint.ParseRound(p.GetRound())
	if err == nil {
		m.value, err = parseValue(committee, p.GetValue())
	}
	if err != nil || m.isProposal && p.GetQuorum() == nil {
		return err
	}
	step := tendermint.Prevote
	if !m.isProposal && p.GetQuorum().GetVote().GetPrecommit() {
		step = tendermint.Precommit
	}
	m.quorum, err = tendermint.VerifyQuorum(lineage.Voters(committee), step, p.GetQuorum())
	switch {
	case err != nil:
		return err
	case m.quorum.Digest != m.value.Digest() || uint64(m.quorum.Height) != m.value.number:
		return errors.New("a quorum's votes are for another value")
	case m.isProposal && m.quorum.Round >= m.round:
		return errors.New("a proposal's proof is not from an earlier round")
	}
	return nil
}

func certified(v *value, quorum *tendermint.Quorum) []byte {
	proposal := &votingpb.ChangeProposal{Value: v.proto(), Quorum: quorum.Proto()}
	return pb.Marshal(&votingpb.ChangeFrame{Of: &votingpb.ChangeFrame_Certified{Certified: proposal}})
}

// An Order is a query from whoever applies a plan, with every signature in it checked.
type Order struct {
	caller identity.PublicKey
	// Plan is approved, or nil.
	Plan *Plan
	// value is nil unless an attempt is to begin.
	value *value
	holds bool
}

// ParseOrder checks a query. It is safe to call from any goroutine.
func ParseOrder(committee *identity.Committee, caller identity.PublicKey, q *pb.ChangeQuery) (o Order, err error) {
	o = Order{caller: caller, holds: q.GetHold()}
	if q.GetStarter() == nil {
		if q.GetPlan() != nil {
			o.Plan, err = parseApproved(committee, q.GetPlan())
		}
		return o, err
	}
	begun := &pb.Attempt{Plan: q.GetPlan(), Number: q.GetNumber(), Starter: q.GetStarter()}
	m := &votingpb.ChangeValue{Attempt: begun, Cut: q.GetCut(), Signatures: q.GetSignatures()}
	o.value, err = parseUnsigned(committee, m)
	switch {
	case err != nil:
		return o, err
	case o.value.starter != caller: // Anyone else could spoil the attempt with a cut that nobody reaches.
		return o, errors.New("only an attempt's starter gives orders for it")
	case len(o.value.signatures) > 0:
		err = o.value.checkSigned()
	}
	o.Plan = o.value.Plan
	return o, err
}
