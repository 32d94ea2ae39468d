package voteliar

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
)

// A splitter tries to keep its two neighbours locked on different values for ever. Whenever one of them
// proposes, it completes the polka for that one alone; so each lock is always newer than the other's
// proof. It casts no other vote.
type splitter struct {
	*honest
	// begun is the last height at which it has made the first lock.
	begun tendermint.Height
}

func (s *splitter) neighbour(steps int) identity.Member {
	return identity.Member((int(s.self) + s.committee.N() + steps) % s.committee.N())
}

func (s *splitter) Send(f order.Frame) []order.Frame {
	frame := decode(f.Data)
	if frame.GetVote() != nil || frame.GetPolka() != nil {
		return nil
	}
	if frame.GetProposal() == nil {
		return []order.Frame{f}
	}
	value, err := order.ParseValue(s.committee, frame.GetProposal().GetValue())
	if err != nil || value.Height == s.begun {
		return nil
	}
	// Its own proposal goes to one too few for a polka without it.
	s.begun = value.Height
	f.To = 0
	for i := 1; i < s.committee.Quorum(); i++ {
		f.To = f.To.With(s.neighbour(-i))
	}
	return []order.Frame{f, s.vote(s.neighbour(-1).Set(), prevoteFor(value, frame.GetProposal().GetRound()))}
}

func (s *splitter) Hear(from identity.Member, data []byte) []order.Frame {
	proposal := decode(data).GetProposal()
	if proposal == nil || from != s.neighbour(1) && from != s.neighbour(-1) {
		return nil
	}
	value, err := order.ParseValue(s.committee, proposal.GetValue())
	if err != nil {
		return nil
	}
	return []order.Frame{s.vote(from.Set(), prevoteFor(value, proposal.GetRound()))}
}
