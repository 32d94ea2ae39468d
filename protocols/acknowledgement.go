package protocols

import (
	"bytes"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/protocols/pb"
)

// Every write gets these replies from each server, so they are made once, and coded by hand.
var (
	acceptedReply = &pb.Reply{Of: &pb.Reply_Accepted{Accepted: &pb.Empty{}}}
	storedReply   = &pb.Reply{Of: &pb.Reply_Stored{Stored: &pb.Stored{}}}
)

// The tags of Reply's fields, and of Stored's.
const (
	callTag     = 1<<3 | byte(protowire.VarintType)
	acceptedTag = 4<<3 | byte(protowire.BytesType)
	storedTag   = 5<<3 | byte(protowire.BytesType)
	firstTag    = 1<<3 | byte(protowire.VarintType)
)

// Accepted returns the reply that says that a server has taken a request on. It must not be changed.
func Accepted() *pb.Reply { return acceptedReply }

func stored(first uint64) *pb.Reply {
	if first == 0 {
		return storedReply
	}
	return &pb.Reply{Of: &pb.Reply_Stored{Stored: &pb.Stored{First: first}}}
}

// EncodeReply returns the frame that answers a call with a reply that has no number of its own.
func EncodeReply(call uint64, reply *pb.Reply) []byte {
	frame := protowire.AppendVarint(append(make([]byte, 0, 16), callTag), call)
	switch first := reply.GetStored().GetFirst(); {
	case len(reply.GetFirm()) > 0: // Only a client that is nearly idle asks for it.
	case reply.GetAccepted() != nil:
		return append(frame, acceptedTag, 0)
	case reply.GetStored().GetPartial() > 0: // Too rare to code by hand.
	case first > 0:
		return protowire.AppendVarint(append(frame, storedTag, byte(1+protowire.SizeVarint(first)), firstTag), first)
	case reply.GetStored() != nil:
		return append(frame, storedTag, 0)
	}
	return append(frame, pb.Marshal(reply)...)
}

// ParseAcknowledgement decodes "accepted" and "stored", as [EncodeReply] writes them. For any other
// frame it returns nil.
func ParseAcknowledgement(frame []byte) (call uint64, _ *pb.Reply) {
	rest, numbered := bytes.CutPrefix(frame, []byte{callTag})
	call, n := protowire.ConsumeVarint(rest)
	if !numbered || n < 0 || len(rest) < n+2 || int(rest[n+1]) != len(rest)-n-2 {
		return 0, nil
	}
	tag := rest[n]
	body := rest[n+2:]
	switch first, size := protowire.ConsumeVarint(body[min(1, len(body)):]); {
	case tag == acceptedTag && len(body) == 0:
		return call, acceptedReply
	case tag == storedTag && len(body) == 0:
		return call, storedReply
	case tag == storedTag && body[0] == firstTag && size == len(body)-1:
		return call, stored(first)
	}
	return 0, nil
}
