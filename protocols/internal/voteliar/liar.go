// Package voteliar holds the ways in which a server can lie inside the voting on ordered ledgers. A
// liar is a correct server with a [Liar] between it and the other members.
package voteliar

import (
	"math/rand/v2"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Liar rewrites what its server says. It is not safe for concurrent use.
type Liar interface {
	// Send returns the frames to send in place of one of the server's.
	Send(order.Frame) []order.Frame
	// Hear sees a member's frame, and returns frames to send besides.
	Hear(from identity.Member, data []byte) []order.Frame
	// Tick returns frames to send besides.
	Tick() []order.Frame
}

// A Mode is one way of lying. Each has a file of its own.
type Mode string

// The modes.
const (
	Silent     Mode = "silent"
	Equivocate Mode = "equivocate"
	Split      Mode = "split"
	Forge      Mode = "forge"
	Censor     Mode = "censor"
	Hoard      Mode = "hoard"
	Flood      Mode = "flood"
)

// Modes returns every mode.
func Modes() []Mode { return []Mode{Silent, Equivocate, Split, Forge, Censor, Hoard, Flood} }

// New returns a liar.
func New(mode Mode, committee *identity.Committee, key *identity.Key, seed uint64) Liar {
	self, _ := committee.Member(key.Public())
	h := &honest{committee, key, self, committee.All().Without(self), rand.New(rand.NewPCG(seed, 1))}
	switch mode {
	case Silent:
		return silent{h}
	case Equivocate:
		return &equivocator{honest: h}
	case Split:
		return &splitter{honest: h}
	case Forge:
		return &forger{honest: h}
	case Censor:
		return censor{h}
	case Hoard:
		return &hoarder{honest: h}
	case Flood:
		return &flooder{honest: h}
	}
	return h
}

// honest changes nothing. Each mode embeds it, and overrides what it lies about.
type honest struct {
	committee *identity.Committee
	key       *identity.Key
	self      identity.Member
	others    identity.MemberSet
	rng       *rand.Rand
}

func (*honest) Send(f order.Frame) []order.Frame           { return []order.Frame{f} }
func (*honest) Hear(identity.Member, []byte) []order.Frame { return nil }
func (*honest) Tick() []order.Frame                        { return nil }

type silent struct{ *honest }

func (silent) Send(order.Frame) []order.Frame { return nil }

// decode reads a frame that the liar's own server made or has accepted.
func decode(data []byte) *votingpb.Frame {
	frame := new(votingpb.Frame)
	_ = proto.Unmarshal(data, frame)
	return frame
}

func encode(to identity.MemberSet, frame *votingpb.Frame) order.Frame {
	return order.Frame{To: to, Channel: order.Votes, Data: pb.Marshal(frame)}
}

func propose(to identity.MemberSet, p *votingpb.Proposal) order.Frame {
	return encode(to, &votingpb.Frame{Of: &votingpb.Frame_Proposal{Proposal: p}})
}

// voteIn returns the vote in a frame, if it is one.
func voteIn(frame *votingpb.Frame) (v tendermint.Vote, isVote bool) {
	m := frame.GetVote().GetVote()
	v.Step = tendermint.Prevote
	v.Height = tendermint.Height(m.GetHeight())
	v.Round = tendermint.Round(m.GetRound())
	if m.GetPrecommit() {
		v.Step = tendermint.Precommit
	}
	copy(v.Digest[:], m.GetDigest())
	return v, m != nil
}

func (h *honest) vote(to identity.MemberSet, v tendermint.Vote) order.Frame {
	signed := tendermint.Sign(h.committee, h.key, v)
	return encode(to, &votingpb.Frame{Of: &votingpb.Frame_Vote{Vote: signed.Proto()}})
}

func prevoteFor(v *order.Value, round uint32) tendermint.Vote {
	return tendermint.Vote{
		Step: tendermint.Prevote, Height: v.Height, Round: tendermint.Round(round), Digest: v.Digest(),
	}
}

// back returns a prevote, and the precommit that goes with it.
func (h *honest) back(to identity.MemberSet, prevote tendermint.Vote) []order.Frame {
	precommit := prevote
	precommit.Step = tendermint.Precommit
	return []order.Frame{h.vote(to, prevote), h.vote(to, precommit)}
}

// campaign proposes a value afresh, and votes for it.
func (h *honest) campaign(to identity.MemberSet, round uint32, v *order.Value) []order.Frame {
	proposal := propose(to, &votingpb.Proposal{Round: round, Value: v.Proto()})
	return append([]order.Frame{proposal}, h.back(to, prevoteFor(v, round))...)
}

// open returns what it takes to make values like the one in a frame, as this liar's own. It returns no
// requests unless the frame is a proposal.
func (h *honest) open(frame *votingpb.Frame) (order.Metadata, []order.Admitted) {
	if frame.GetProposal() == nil {
		return order.Metadata{}, nil
	}
	value, err := order.ParseValue(h.committee, frame.GetProposal().GetValue())
	if err != nil {
		return order.Metadata{}, nil
	}
	requests, _ := value.Admitted(h.committee)
	return order.Metadata{Height: value.Height, Proposer: h.self, History: value.History}, requests
}

func (h *honest) someOf(members identity.MemberSet) identity.MemberSet {
	return members & identity.MemberSet(h.rng.Uint64())
}

func (h *honest) randomDigest() (d protocols.Digest) {
	for i := range d {
		d[i] = byte(h.rng.Uint32())
	}
	return d
}
