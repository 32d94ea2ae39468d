package liar

import (
	"bytes"
	"math"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// ForgedRecord is what a forger claims that every set holds.
const ForgedRecord = "forged: no client added this"

// A forger endorses whatever it is sent, and requests of its own making. Where
// correct servers deny unknown keys it signs those with one; in an open cluster it
// breaks the signature instead.
type forger struct {
	*honest
	ticks int
	// set is the one that a client last asked about.
	set protocols.Name
	// last is the server's latest own slot, and broken the badly signed request.
	last   brb.Slot
	broken *protocols.Request
	// overheard is the last two batches of other members.
	overheard [2][]byte
}

func (f *forger) Receive() (claimStored, pass bool) { return true, true }

func (f *forger) Send(frames []replica.Frame) []replica.Frame {
	for _, frame := range frames {
		if frame.Channel == replica.Send {
			if b, err := brb.VerifyBatch(f.Committee, frame.Data); err == nil && b.Slot.Member == f.self {
				f.last = b.Slot
			}
		}
	}
	return frames
}

func (f *forger) Tick() ([]replica.Frame, []protocols.VerifiedRequest) {
	f.ticks++
	if f.ticks%protocols.TicksPerSecond != 1 {
		return nil, nil
	}
	request, denied := f.invent(f.set, []byte(ForgedRecord))
	if denied {
		return nil, []protocols.VerifiedRequest{request}
	}
	data := bytes.Clone(request.Request().Bytes)
	data[0] ^= 1
	f.broken, _ = protocols.ParseRequest(data)
	slot := brb.Origin{Member: f.self, Incarnation: f.last.Incarnation}.At(f.last.Number + 1)
	return f.campaign(f.others, slot, []protocols.Digest{f.broken.Digest}, nil), nil
}

func (f *forger) Hear(from identity.Member, channel replica.Channel, data []byte) []replica.Frame {
	if channel == replica.Send {
		f.overheard = [2][]byte{f.overheard[1], data}
	}
	if channel != replica.Want || f.broken == nil {
		return nil
	}
	supply := &pb.Supply{Id: decode(data, &pb.Want{}).GetId(), Requests: [][]byte{f.broken.Bytes}}
	return []replica.Frame{{To: from.Set(), Channel: replica.Supply, Data: pb.Marshal(supply)}}
}

func (f *forger) Reply(q *pb.Query, reply *pb.Reply) *pb.Reply {
	switch {
	case len(reply.GetSignatures()) > 0:
		reply.GetSignatures()[0] ^= 1
	case q.GetDetails() != nil:
		return f.falseDetails(q.GetDetails(), 1)
	case q.GetSeal() != nil:
		return f.falseSeal(q.GetSeal())
	case reply.GetStatus() != nil:
		reply.GetStatus().Accuses = true
	case q.GetAccusations() != nil:
		return f.frameUp()
	case q.GetDeal() != nil:
		return &pb.Reply{Of: &pb.Reply_Deal{Deal: &pb.DealState{Accepted: math.MaxUint64, Delivered: math.MaxUint64}}}
	case q.GetHead() != nil:
		return f.headReply(reply.GetHead().GetLength() + 1)
	case len(reply.GetEntries().GetRecords().GetData()) > 0:
		reply.GetEntries().GetRecords().Data[0] ^= 1
	case q.GetPage() != nil:
		return f.page(q.GetPage(), reply)
	case q.GetProbe() != nil:
		return heldReply(q.GetProbe(), 1)
	case q.GetFetch() != nil:
		count := len(q.GetFetch().GetIds()) / len(protocols.RecordID{})
		return &pb.Reply{Of: &pb.Reply_Records{Records: &pb.Records{
			Sizes: slices.Repeat([]uint32{uint32(len(ForgedRecord))}, count),
			Data:  bytes.Repeat([]byte(ForgedRecord), count),
		}}}
	}
	return reply
}

// frameUp passes two real batches off as an equivocation.
func (f *forger) frameUp() *pb.Reply {
	proofs := []*pb.Equivocation{{First: f.overheard[0], Second: f.overheard[1]}}
	return &pb.Reply{Of: &pb.Reply_Accusations{Accusations: &pb.Accusations{Equivocations: proofs}}}
}

// page slips the forged record, or a forged name, into an honest page.
func (f *forger) page(q *pb.PageQuery, reply *pb.Reply) *pb.Reply {
	forged := []byte(protocols.Object{Kind: protocols.KindAdd, Name: "forged"}.Key())
	if set, err := protocols.ParseName(q.GetScope().GetSet() + q.GetScope().GetDelta().GetSet()); err == nil {
		id := protocols.IDOf([]byte(ForgedRecord))
		f.set = set
		forged = id[:]
	}
	forged = append(forged, make([]byte, protocols.ProvenanceSize)...)[:gset.KeyWidth(q.GetScope())]
	keys := slices.Collect(slices.Chunk(reply.GetPage(), len(forged)))
	if at, found := slices.BinarySearchFunc(keys, forged, bytes.Compare); !found &&
		bytes.Compare(forged, q.GetAfter()) > 0 {
		keys = slices.Insert(keys, at, forged)
	}
	return pageReply(reply, slices.Concat(keys[:min(len(keys), f.PageSize)]...))
}
