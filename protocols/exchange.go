package protocols

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

// An Exchange is a client's rule for one question to a cluster. Whoever runs it
// keeps at most one call open to each server, and after each final reply or
// failure asks that server again, until the exchange is done.
type Exchange interface {
	// Ask returns the frame for a server, or nil if there is nothing to ask it now.
	Ask(to identity.Member) []byte
	// Hear takes a reply that is not a refusal. An error marks it as bad.
	Hear(from identity.Member, reply *pb.Reply) error
	Done() bool
}

// ErrWrongReply marks a reply that does not answer its call.
var ErrWrongReply = errors.New("its reply does not fit the question")

// A LieKind is a way in which a server's reply can be wrong that no delay or outage explains.
type LieKind string

// The kinds of lie.
const (
	// Forged is a record that others with the same progress do not hold.
	Forged LieKind = "forged"
	// Omitted is the lack of one that they do.
	Omitted LieKind = "omitted"
	// Corrupt is bytes that fail their hash or their signature.
	Corrupt LieKind = "corrupt"
)

// A CorruptError marks a reply that is [Corrupt].
type CorruptError string

func (e CorruptError) Error() string { return string(e) }

// An Outcome is a server's final answer to a request.
type Outcome struct {
	// Refusal is nil if the request's records are stored.
	Refusal *Refusal
	// First is the index that an ordered ledger gave the first record.
	First uint64
	// Partial, if it is not 0, says that only so many records of a resumable request are stored.
	Partial uint32
}

// Reply returns the outcome as it travels. It must not be changed.
func (o Outcome) Reply() *pb.Reply {
	if o.Refusal != nil {
		return o.Refusal.Reply()
	}
	if o.Partial > 0 {
		return &pb.Reply{Of: &pb.Reply_Stored{Stored: &pb.Stored{First: o.First, Partial: o.Partial}}}
	}
	return stored(o.First)
}
