package order

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
)

// host is the machine as the voting sees it.
type host struct{ *Machine }

// Proposer keeps a leader for as long as its values are decided, and otherwise goes round the members.
func (h host) Proposer(round tendermint.Round) identity.Member {
	return h.memberAfter(h.chain.leader, int(round))
}

// GetValue takes all that is ready and fits.
func (h host) GetValue() (*Value, bool) {
	if h.bound != nil {
		return h.bound, true
	}
	s := newSelection()
	h.takeOverdue(s)
	s.takeAll(h.pool.allReady(), wholeValue)
	if len(s.requests) == 0 && !h.wantsFilling() {
		return nil, false
	}
	return NewValue(Metadata{Height: h.chain.height + 1, Proposer: h.self, History: h.chain.history}, s.requests), true
}

// Valid refuses a request that is applied already: its admissions are good for ever, and a leader
// could fill disks by proposing it again and again.
func (h host) Valid(v *Value, proposer identity.Member) bool {
	if v.smartBFT {
		return h.validAfterSmartBFT(v)
	}
	if v.Proposer != proposer || !h.chain.follows(v) {
		return false
	}
	if v.isEmpty() {
		return v.Height <= h.filling()
	}
	return v.check(h.committee) == nil && !slices.ContainsFunc(v.requests, h.applied)
}

func (h host) Waiting() bool  { return len(h.watched()) > 0 || h.wantsFilling() }
func (h host) Abstains() bool { return h.abstains() }

// Distrusts also saves waiting for a leader that says that it does not vote.
func (h host) Distrusts(round tendermint.Round) bool {
	if round > 0 {
		return false
	}
	return h.distrustsLeader() || h.Waiting() && h.peers[h.chain.leader].life > 0 && h.lost() <= h.committee.F()
}

func (h host) SendProposal(to identity.MemberSet, p tendermint.Proposal[*Value]) {
	proposal := &votingpb.Proposal{Round: uint32(p.Round), Value: p.Value.encoded, Proof: p.Proof.Proto()}
	h.send(to, Votes, &votingpb.Frame{Of: &votingpb.Frame_Proposal{Proposal: proposal}})
}

func (h host) SendVote(to identity.MemberSet, v tendermint.SignedVote) {
	h.send(to, Votes, &votingpb.Frame{Of: &votingpb.Frame_Vote{Vote: v.Proto()}})
}

func (h host) SendPolka(to identity.MemberSet, p tendermint.Polka[*Value]) {
	polka := &votingpb.Polka{Prevotes: p.Prevotes.Proto(), Value: p.Value.encoded}
	h.send(to, Votes, &votingpb.Frame{Of: &votingpb.Frame_Polka{Polka: polka}})
}
