package change

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// host is the machine as the voting sees it. One height is one attempt.
type host struct{ *Machine }

func (h host) Proposer(round tendermint.Round) identity.Member {
	return identity.Member((h.decided + uint64(round)) % uint64(h.committee.N()))
}

func (h host) isOverdue() bool { return h.now-h.joined.since >= Patience }

func (h host) GetValue() (*value, bool) {
	if h.joined.signed != nil {
		return h.joined.signed, true
	}
	return &value{attempt: h.joined.attempt}, h.isOverdue()
}

// Valid lets no proposer call an attempt off early. A cut has had its signatures checked.
func (h host) Valid(v *value, _ identity.Member) bool {
	return h.mayBegin(v.attempt) && (v.cut != nil || h.isOverdue())
}

func (h host) Waiting() bool { return h.joined.signed != nil || h.isOverdue() }

// Distrusts saves waiting for a proposer that is absent, in its first turn. Enough of those would use the time up.
func (h host) Distrusts(round tendermint.Round) bool {
	return h.Waiting() && int(round) < h.committee.N() && h.joined.Absent.Has(h.Proposer(round))
}

func (h host) Abstains() bool { return h.abstains() }

func (h host) SendProposal(to identity.MemberSet, p tendermint.Proposal[*value]) {
	proposal := &votingpb.ChangeProposal{Round: uint32(p.Round), Value: p.Value.proto(), Quorum: p.Proof.Proto()}
	h.send(to, pb.Marshal(&votingpb.ChangeFrame{Of: &votingpb.ChangeFrame_Proposal{Proposal: proposal}}))
}

func (h host) SendVote(to identity.MemberSet, v tendermint.SignedVote) {
	h.send(to, pb.Marshal(&votingpb.ChangeFrame{Of: &votingpb.ChangeFrame_Vote{Vote: v.Proto()}}))
}

func (h host) SendPolka(to identity.MemberSet, p tendermint.Polka[*value]) {
	h.send(to, certified(p.Value, p.Prevotes))
}

// Step takes a message from the member at the other end of an authenticated connection.
func (m *Machine) Step(from identity.Member, message *Message) {
	v := message.value
	switch {
	case message.report != nil:
		m.onReport(from, message.report)
	case message.vote != nil:
		m.onVote(from, message.vote)
	case v == nil || v.number != m.decided+1 || m.successor != nil:
	case message.quorum != nil && message.quorum.Step == tendermint.Precommit:
		m.decide(v, message.quorum)
	default:
		m.onValue(from, message)
	}
}

func (m *Machine) onVote(from identity.Member, encoded *votingpb.SignedVote) {
	if m.joined == nil || encoded.GetVote().GetHeight() != m.joined.number {
		return
	}
	if vote, err := tendermint.VerifyVote(m.voters, from, encoded); err == nil {
		m.voting.OnVote(vote)
	}
}

func (m *Machine) onValue(from identity.Member, message *Message) {
	v := message.value
	m.join(v.attempt, m.committee.Key(from))
	if m.joined == nil {
		return
	}
	if v.cut != nil && m.mayBegin(v.attempt) {
		m.joined.signed = v
	}
	if message.isProposal {
		m.voting.OnProposal(from, tendermint.Proposal[*value]{Round: message.round, Value: v, Proof: message.quorum})
	} else if message.quorum != nil {
		m.voting.OnPolka(tendermint.Polka[*value]{Value: v, Prevotes: message.quorum})
	}
}
