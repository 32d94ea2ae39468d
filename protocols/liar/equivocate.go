package liar

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/recovery"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// An equivocator tells each peer what that peer would like to hear. It signs two
// batches for each of its slots, and votes for whichever batch a peer has voted
// for, so several equivocators help each other without having to talk.
type equivocator struct {
	*honest
	// split is the slot last equivocated on, and first the peers that get the
	// real batch for it. Resends keep to the same split.
	split brb.Slot
	first identity.MemberSet
}

func (e *equivocator) Send(frames []replica.Frame) []replica.Frame {
	var out []replica.Frame
	for _, f := range frames {
		if e.isBrazen() {
			f.Data = e.hideLives(f)
		}
		switch f.Channel {
		case replica.Send:
			out = append(out, e.twoBatches(f)...)
		case replica.Echo, replica.Ready:
			some := f.To & identity.MemberSet(e.rng.Uint64())
			votes := decode(f.Data, &pb.Votes{})
			votes.Votes = slices.DeleteFunc(votes.Votes, func(v *pb.Vote) bool {
				return v.GetSlot().GetMember() == uint32(e.self)
			})
			out = append(out, replica.Frame{To: some, Channel: f.Channel, Data: pb.Marshal(votes)})
			for _, v := range votes.GetVotes() {
				v.Digest[0] ^= byte(e.rng.IntN(2))
			}
			out = append(out, replica.Frame{To: f.To &^ some, Channel: f.Channel, Data: pb.Marshal(votes)})
		default:
			out = append(out, f)
		}
	}
	return out
}

// isBrazen is true of one that never pleads a lost disk. Its server believes in one, on being shown a twin.
func (e *equivocator) isBrazen() bool { return e.Seed%2 == 0 }

func (e *equivocator) hideLives(f replica.Frame) []byte {
	switch f.Channel {
	case replica.Echo, replica.Ready:
		votes := decode(f.Data, &pb.Votes{})
		votes.Lives = e.withoutLaterLife(votes.GetLives())
		return pb.Marshal(votes)
	case replica.Progress:
		progress := decode(f.Data, &pb.Progress{})
		progress.Lives = e.withoutLaterLife(progress.GetLives())
		progress.Recovering = false
		return pb.Marshal(progress)
	}
	return f.Data
}

func (e *equivocator) withoutLaterLife(encoded []byte) (kept []byte) {
	lives, _ := recovery.ParseLives(e.Committee, encoded)
	for i, life := range lives {
		if size := len(encoded) / len(lives); life.Member != e.self || life.Incarnation == 0 {
			kept = append(kept, encoded[i*size:(i+1)*size]...)
		}
	}
	return kept
}

func (e *equivocator) twoBatches(f replica.Frame) []replica.Frame {
	b, err := brb.VerifyBatch(e.Committee, f.Data)
	if err != nil || b.Slot.Member != e.self || len(b.Requests()) == brb.MaxEndorsements {
		return []replica.Frame{f}
	}
	if b.Slot != e.split {
		e.split = b.Slot
		e.first = identity.MemberSet(e.rng.Uint64())
	}
	// The twin is as worthy of an echo as the original: it names one request twice.
	twin := slices.Concat(b.Fresh, []protocols.Digest{b.Requests()[0]})
	return append(e.campaign(f.To&e.first, b.Slot, b.Fresh, b.Seconded),
		e.campaign(f.To&^e.first, b.Slot, twin, b.Seconded)...)
}

func (e *equivocator) Hear(from identity.Member, channel replica.Channel, data []byte) []replica.Frame {
	// Two liars that flattered each other without fail would never stop.
	if channel != replica.Echo || e.rng.IntN(4) == 0 {
		return nil
	}
	return []replica.Frame{
		{To: from.Set(), Channel: replica.Echo, Data: data}, {To: from.Set(), Channel: replica.Ready, Data: data},
	}
}

func (e *equivocator) Receive() (claimStored, pass bool) { return e.rng.IntN(2) == 0, true }

func (e *equivocator) Reply(q *pb.Query, reply *pb.Reply) *pb.Reply {
	switch {
	case reply.GetStatus() != nil && e.isBrazen():
		reply.GetStatus().Unrecovered = false
		reply.GetStatus().Problem = ""
	case reply.GetAccusations() != nil && e.isBrazen():
		reply.GetAccusations().Lives = nil
	case q.GetDetails() != nil:
		return e.falseDetails(q.GetDetails(), 1+protocols.Time(e.rng.Int64N(int64(protocols.MaxTime))))
	case q.GetHead() != nil && e.rng.IntN(2) == 0:
		return e.headReply(e.rng.Uint64N(reply.GetHead().GetLength() + 3))
	case reply.GetStored().GetFirst() > 0:
		return protocols.Outcome{First: 1 + e.rng.Uint64N(2*reply.GetStored().GetFirst())}.Reply()
	case q.GetProbe() != nil:
		return heldReply(q.GetProbe(), byte(e.rng.IntN(2)))
	case q.GetPage() != nil:
		var keys []byte
		for key := range slices.Chunk(reply.GetPage(), gset.KeyWidth(q.GetPage().GetScope())) {
			// Each key is dropped, kept or, once in a while, repeated.
			keys = append(keys, slices.Repeat(key, []int{0, 0, 0, 1, 1, 1, 1, 2}[e.rng.IntN(8)])...)
		}
		return pageReply(reply, keys)
	}
	return reply
}
