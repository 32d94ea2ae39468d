package voteliar

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
)

// An equivocator makes two proposals for each of its rounds, and casts for each peer whatever votes
// that peer would like to see. So several equivocators help each other without having to talk.
type equivocator struct {
	*honest
	// flattered is the last prevote of each peer's that it has answered.
	flattered [identity.MaxMembers]tendermint.Vote
}

func (e *equivocator) Send(f order.Frame) []order.Frame {
	frame := decode(f.Data)
	if frame.GetVote() != nil {
		return nil
	}
	metadata, requests := e.open(frame)
	if len(requests) == 0 {
		return []order.Frame{f}
	}
	// The twin is valid, and drops any proof: it tempts servers that are locked on the original.
	slices.Reverse(requests)
	twin := order.NewValue(metadata, requests)
	first := e.someOf(f.To)
	original := order.Frame{To: first, Channel: f.Channel, Data: f.Data}
	return append(e.campaign(f.To&^first, frame.GetProposal().GetRound(), twin), original)
}

func (e *equivocator) Hear(from identity.Member, data []byte) []order.Frame {
	v, isVote := voteIn(decode(data))
	if !isVote || v.Step != tendermint.Prevote || e.flattered[from] == v {
		return nil
	}
	e.flattered[from] = v
	if e.rng.IntN(4) == 0 { // Some peers are left short of a quorum.
		v.Digest = tendermint.Nil
	}
	return e.back(from.Set(), v)
}
