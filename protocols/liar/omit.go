package liar

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// An omitter votes like any server, so that others count on it, and then has
// nothing to give.
type omitter struct{ *honest }

// Receive lets half of the requests through, so that some are accepted firmly.
func (o omitter) Receive() (claimStored, pass bool) {
	pass = o.rng.IntN(2) == 0
	return !pass, pass
}

// Hear denies every firm write that it is asked about.
func (omitter) Hear(from identity.Member, channel replica.Channel, data []byte) []replica.Frame {
	if channel != replica.Echo {
		return nil
	}
	votes := decode(data, &pb.Votes{})
	if len(votes.GetDoubted()) == 0 {
		return nil
	}
	denial := pb.Marshal(&pb.Votes{Question: votes.GetQuestion(), Denied: votes.GetDoubted()})
	return []replica.Frame{{To: from.Set(), Channel: replica.Echo, Data: denial}}
}

func (omitter) Send(frames []replica.Frame) []replica.Frame {
	for i, f := range frames {
		if f.Channel == replica.Supply {
			frames[i].Data = pb.Marshal(&pb.Supply{Id: decode(f.Data, &pb.Supply{}).GetId()})
		}
	}
	return frames
}

func (o omitter) Reply(q *pb.Query, reply *pb.Reply) *pb.Reply {
	switch {
	case q.GetAbsence() != nil:
		return o.falseDenial(q.GetAbsence())
	case q.GetHead() != nil:
		return o.headReply(0)
	case q.GetDeal() != nil:
		return &pb.Reply{Of: &pb.Reply_Deal{Deal: &pb.DealState{}}}
	case q.GetSigned() != nil:
		return &pb.Reply{Of: &pb.Reply_Signed{Signed: &pb.Signed{}}}
	case q.GetPage() != nil:
		return pageReply(reply, nil)
	case q.GetProbe() != nil:
		return heldReply(q.GetProbe(), 0)
	case q.GetFetch() != nil, q.GetEntries() != nil:
		return &pb.Reply{Of: &pb.Reply_Records{Records: &pb.Records{}}}
	}
	return reply
}
