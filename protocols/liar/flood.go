package liar

import (
	"encoding/binary"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A flooder tries to make others hold, look up and verify as much as it can.
type flooder struct {
	*honest
	ticks int
	// seen is the slot of a recent vote, so that junk lands inside the window.
	seen brb.Slot
}

// junkPhase is how many ticks a flooder spends its budget on junk that others
// must store. After that it ruins its own origins with junk batches.
const junkPhase = 10 * protocols.TicksPerSecond

func (f *flooder) Hear(_ identity.Member, channel replica.Channel, data []byte) []replica.Frame {
	if channel == replica.Echo {
		for _, v := range decode(data, &pb.Votes{}).GetVotes() {
			f.seen, _ = brb.ParseSlot(f.Committee, v.GetSlot())
		}
	}
	return nil
}

func (f *flooder) Tick() (frames []replica.Frame, requests []protocols.VerifiedRequest) {
	f.ticks++
	votes := make([]brb.Vote, 16*f.Volume)
	digests := make([]protocols.Digest, 4*f.Volume)
	for i := range votes {
		votes[i] = brb.Vote{Slot: f.slot(), Digest: f.digest()}
	}
	for i := range digests {
		digests[i] = f.digest()
	}
	frames = append(replica.VoteFrames(f.others, replica.Echo, votes),
		replica.VoteFrames(f.others, replica.Ready, votes)...)
	if f.ticks > junkPhase || f.Seed%2 == 1 {
		incarnation := brb.Incarnation(min(f.ticks/4, brb.MaxIncarnations-1))
		slot := brb.Origin{Member: f.self, Incarnation: incarnation}.At(1 + f.rng.Uint64N(brb.Window))
		frames = append(frames, f.campaign(f.others, slot, digests, nil)...)
	}
	junk, denied := f.invent("junk", make([]byte, 4096*f.Volume))
	if denied {
		requests = append(requests, junk)
	}
	add := func(channel replica.Channel, data []byte) {
		frames = append(frames, replica.Frame{To: f.others, Channel: channel, Data: data})
	}
	add(replica.Progress, nil) // "I have nothing: send it all again."
	add(replica.Want, pb.Marshal(&pb.Want{Requests: protocols.JoinHashes(digests)}))
	add(replica.Supply, pb.Marshal(&pb.Supply{Id: f.rng.Uint64N(8), Requests: [][]byte{junk.Request().Bytes}}))
	if f.ticks%(2*protocols.TicksPerSecond) == 0 {
		add(replica.Channel(f.rng.IntN(int(replica.Channels))), protocols.JoinHashes(digests))
	}
	return frames, requests
}

func (f *flooder) slot() brb.Slot {
	origin := brb.Origin{
		Member:      identity.Member(f.rng.IntN(f.Committee.N())),
		Incarnation: brb.Incarnation(f.rng.IntN(brb.MaxIncarnations)),
	}
	switch f.rng.IntN(3) {
	case 0:
		return origin.At(f.rng.Uint64N(1 << 60))
	case 1:
		return origin.At(f.rng.Uint64N(brb.Window))
	}
	return f.seen.At(f.seen.Number + f.rng.Uint64N(2*brb.Window))
}

// Reply gives a full page of close-packed keys, wherever it is asked to start.
func (f *flooder) Reply(q *pb.Query, reply *pb.Reply) *pb.Reply {
	switch {
	case q.GetSeal() != nil: // It is never done.
		return &pb.Reply{Of: &pb.Reply_Sealing{Sealing: &pb.Sealing{Ticket: q.GetSeal().GetTicket()}}}
	case q.GetHead() != nil:
		return f.headReply(protocols.MaxIndex)
	case q.GetPage() != nil:
		key := make([]byte, gset.KeyWidth(q.GetPage().GetScope()))
		copy(key, q.GetPage().GetAfter())
		keys := make([]byte, 0, f.PageSize*len(key))
		tail := key[len(key)-8:]
		for range f.PageSize {
			binary.BigEndian.PutUint64(tail, binary.BigEndian.Uint64(tail)+1)
			keys = append(keys, key...)
		}
		return pageReply(reply, keys)
	case q.GetProbe() != nil:
		return heldReply(q.GetProbe(), 1)
	case q.GetFetch() != nil:
		size := 4096 * f.Volume
		return &pb.Reply{
			Of: &pb.Reply_Records{Records: &pb.Records{Sizes: []uint32{uint32(size)}, Data: make([]byte, size)}},
		}
	}
	return reply
}
