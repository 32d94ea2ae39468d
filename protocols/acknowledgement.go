package protocols

import (
	"bytes"
	"sync"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/protocols/pb"
)

// Every write gets these two replies from each server, so they are made and encoded once.
var (
	acceptedReply = &pb.Reply{Of: &pb.Reply_Accepted{Accepted: &pb.Empty{}}}
	storedReply   = &pb.Reply{Of: &pb.Reply_Stored{Stored: &pb.Stored{}}}

	acknowledgements = sync.OnceValue(func() [2]acknowledgement {
		return [...]acknowledgement{{acceptedReply, pb.Marshal(acceptedReply)}, {storedReply, pb.Marshal(storedReply)}}
	})
)

type acknowledgement struct {
	reply   *pb.Reply
	encoded []byte
}

// callTag starts the field of a reply that numbers its call.
const callTag = 1<<3 | byte(protowire.VarintType)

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
	for _, a := range acknowledgements() {
		if reply == a.reply {
			return append(frame, a.encoded...)
		}
	}
	return append(frame, pb.Marshal(reply)...)
}

// ParseAcknowledgement decodes the two commonest replies quickly. For any other frame it returns nil.
func ParseAcknowledgement(frame []byte) (call uint64, _ *pb.Reply) {
	rest, numbered := bytes.CutPrefix(frame, []byte{callTag})
	call, n := protowire.ConsumeVarint(rest)
	for _, a := range acknowledgements() {
		if numbered && n > 0 && bytes.Equal(rest[n:], a.encoded) {
			return call, a.reply
		}
	}
	return 0, nil
}
