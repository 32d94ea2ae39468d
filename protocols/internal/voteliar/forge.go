package voteliar

import (
	"bytes"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A forger proposes values that are not valid, and backs others with false proofs and certificates.
// It also reports a history that it does not have.
type forger struct {
	*honest
	// value is the last that was proposed in good faith, with its requests. precommits has the
	// signatures for it, of any round.
	value      *order.Value
	requests   []order.Admitted
	precommits map[identity.Member]*votingpb.SignedVote
}

func (f *forger) Send(sent order.Frame) []order.Frame {
	frame := decode(sent.Data)
	if report := frame.GetReport(); report != nil {
		history := f.randomDigest()
		report.History = history[:]
		return []order.Frame{encode(sent.To, frame)}
	}
	metadata, requests := f.open(frame)
	if len(requests) == 0 {
		return []order.Frame{sent}
	}
	if f.rng.IntN(3) == 0 { // It leads well for a while, to have a history to replay.
		f.noteProposal(frame.GetProposal(), requests)
		return []order.Frame{sent}
	}
	round := frame.GetProposal().GetRound()
	switch f.rng.IntN(8) {
	case 0:
		requests = nil
	case 1:
		requests = append(requests, f.requests...)
	case 2:
		requests = append(requests, requests[0])
	case 3:
		requests = append(requests, f.unadmitted())
	case 4:
		metadata.History = f.randomDigest()
	case 5: // An empty value in SmartBFT's form.
		old := pb.Marshal(&votingpb.SmartBFTMetadata{Height: uint64(metadata.Height)})
		value, _ := order.ParseValue(f.committee, &votingpb.Value{Metadata: old})
		return f.campaign(sent.To, round, value)
	default:
		slices.Reverse(requests)
		return f.withFalseProof(sent.To, order.NewValue(metadata, requests), frame.GetProposal())
	}
	return f.campaign(sent.To, round, order.NewValue(metadata, requests))
}

func (f *forger) unadmitted() order.Admitted {
	header := protocols.Header{Kind: protocols.KindOrder, Name: "forged"}
	signed, _ := protocols.SignRequest(identity.KeyFromSeed(f.randomDigest()), f.committee.ID(), header, [][]byte{{}})
	return order.Admitted{Request: signed.Request()}
}

// withFalseProof proposes a value with the genuine proof of another if there is one, or else with its
// own prevote over and over.
func (f *forger) withFalseProof(to identity.MemberSet, v *order.Value, inPlaceOf *votingpb.Proposal) []order.Frame {
	round := inPlaceOf.GetRound()
	proof := inPlaceOf.GetProof()
	if proof == nil {
		own := tendermint.Sign(f.committee, f.key, prevoteFor(v, max(round, 1)-1)).Proto()
		proof = &votingpb.Quorum{Vote: own.GetVote(), Signers: uint64(f.committee.All())}
		proof.Signatures = bytes.Repeat(own.GetSignature(), f.committee.N())
	}
	proposal := propose(to, &votingpb.Proposal{Round: round, Value: v.Proto(), Proof: proof})
	return append([]order.Frame{proposal}, f.back(to, prevoteFor(v, round))...)
}

func (f *forger) Hear(from identity.Member, data []byte) []order.Frame {
	frame := decode(data)
	if _, requests := f.open(frame); len(requests) > 0 {
		f.noteProposal(frame.GetProposal(), requests)
	}
	v, isVote := voteIn(frame)
	if !isVote || v.Step != tendermint.Precommit || f.value == nil || v.Digest != f.value.Digest() {
		return nil
	}
	f.precommits[from] = frame.GetVote()
	f.precommits[f.self] = tendermint.Sign(f.committee, f.key, v).Proto()
	return f.mixedCertificate(frame.GetVote().GetVote())
}

func (f *forger) noteProposal(p *votingpb.Proposal, requests []order.Admitted) {
	value, _ := order.ParseValue(f.committee, p.GetValue())
	if f.value == nil || f.value.Digest() != value.Digest() {
		f.precommits = map[identity.Member]*votingpb.SignedVote{}
	}
	f.value = value
	f.requests = requests
}

// mixedCertificate passes precommits of different rounds off as those of one.
func (f *forger) mixedCertificate(as *votingpb.Vote) []order.Frame {
	certificate := &votingpb.Quorum{Vote: as}
	mixed := false
	for member := range f.committee.All().Members() {
		if precommit := f.precommits[member]; precommit != nil {
			certificate.Signers |= uint64(member.Set())
			certificate.Signatures = append(certificate.Signatures, precommit.GetSignature()...)
			mixed = mixed || precommit.GetVote().GetRound() != as.GetRound()
		}
	}
	if !mixed {
		return nil
	}
	v := f.value.Proto()
	d := &votingpb.Decision{Header: v.GetHeader(), Payload: v.GetPayload(), Metadata: v.GetMetadata()}
	d.Precommits = certificate
	answer := &votingpb.Decisions{Decisions: []*votingpb.Decision{d}}
	return []order.Frame{encode(f.others, &votingpb.Frame{Of: &votingpb.Frame_Decisions{Decisions: answer}})}
}
