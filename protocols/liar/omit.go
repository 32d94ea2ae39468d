package liar

import (
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// An omitter votes like any server, so that others count on it, and then has
// nothing to give.
type omitter struct{ *honest }

func (omitter) Receive() (claimStored, pass bool) { return true, false }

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
	case q.GetHead() != nil:
		return o.headReply(0)
	case q.GetDeal() != nil:
		return &pb.Reply{Of: &pb.Reply_Deal{Deal: &pb.DealState{}}}
	case q.GetSigned() != nil:
		return &pb.Reply{Of: &pb.Reply_Signed{Signed: &pb.Signed{}}}
	case q.GetPage() != nil:
		return pageReply(nil)
	case q.GetProbe() != nil:
		return heldReply(q.GetProbe(), 0)
	case q.GetFetch() != nil, q.GetEntries() != nil:
		return &pb.Reply{Of: &pb.Reply_Records{Records: &pb.Records{}}}
	}
	return reply
}
