package voteliar

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
)

// A flooder votes in far-future rounds and heights, admits requests that do not exist, calls all that
// is proposed overdue, and asks for the whole history again and again.
type flooder struct {
	*honest
	// stored is how far its server has come, so that its junk is taken for the present height's.
	stored tendermint.Height
}

func (f *flooder) Send(sent order.Frame) []order.Frame {
	frame := decode(sent.Data)
	report := frame.GetReport()
	if report == nil {
		return []order.Frame{sent}
	}
	f.stored = tendermint.Height(report.GetStored())
	report.Round = uint32(f.farRound())
	return []order.Frame{encode(sent.To, frame)}
}

func (f *flooder) Hear(_ identity.Member, data []byte) []order.Frame {
	value := decode(data).GetProposal().GetValue()
	if value == nil {
		return nil
	}
	return []order.Frame{encode(f.someOf(f.others), &votingpb.Frame{Of: &votingpb.Frame_Overdue{Overdue: value}})}
}

func (f *flooder) farRound() tendermint.Round {
	limits := []tendermint.Round{3, 1000, tendermint.MaxRound}
	return tendermint.Round(f.rng.Int32N(int32(limits[f.rng.IntN(len(limits))])))
}

func (f *flooder) Tick() []order.Frame {
	switch f.rng.IntN(4) {
	case 0:
		admission := order.SignAdmission(f.committee, f.key, []protocols.Digest{f.randomDigest(), f.randomDigest()})
		return []order.Frame{encode(f.others, &votingpb.Frame{Of: &votingpb.Frame_Admission{Admission: admission}})}
	case 1:
		return []order.Frame{encode(f.others, &votingpb.Frame{Of: &votingpb.Frame_Pull{Pull: 1}})}
	}
	gaps := []tendermint.Height{1, 1, 2, 1 << 60}
	return []order.Frame{f.vote(f.others, tendermint.Vote{
		Step:   tendermint.Prevote + tendermint.Step(f.rng.IntN(2)),
		Height: f.stored + gaps[f.rng.IntN(len(gaps))],
		Round:  f.farRound(),
		Digest: f.randomDigest(),
	})}
}
