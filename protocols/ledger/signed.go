package ledger

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Signed is the [protocols.Exchange] that finds what the owner of a single-writer
// ledger has signed to follow a head. Its signature is the proof, so one server's word
// is enough; and an entry that can be stored has Q endorsers, so Q replies cannot miss it.
type Signed struct {
	query
	source Source
	head   Head
	need   int
	// Heard is the servers that have answered.
	Heard identity.MemberSet
	// Requests holds none, one, or two that disagree about the next entry.
	Requests []protocols.VerifiedRequest
}

// Successor asks need servers for any entry that follows the head.
func (s Source) Successor(head Head, need int) *Signed { return s.signed(head, need, false) }

// Conflict asks a quorum for two entries that both follow the head.
func (s Source) Conflict(head Head) *Signed { return s.signed(head, s.Committee.Quorum(), true) }

func (s Source) signed(head Head, need int, conflictOnly bool) *Signed {
	q := &pb.Query{
		Of: &pb.Query_Signed{
			Signed: &pb.SignedQuery{Ledger: s.Ledger.Proto(), Index: head.Length + 1, ConflictOnly: conflictOnly},
		},
	}
	return &Signed{query: s.query(q), source: s, head: head, need: need}
}

// Ask returns the query, for a server that has not answered.
func (s *Signed) Ask(to identity.Member) []byte {
	if s.Heard.Has(to) {
		return nil
	}
	return s.query
}

// Hear checks and keeps a server's requests.
func (s *Signed) Hear(from identity.Member, reply *pb.Reply) error {
	if reply.GetSigned() == nil || len(reply.GetSigned().GetRequests()) > 2 {
		return protocols.ErrWrongReply
	}
	for _, data := range reply.GetSigned().GetRequests() {
		verified, err := protocols.VerifyRequest(s.source.Committee.ID(), data)
		if err != nil || verified.Request().Object() != s.source.Ledger {
			return protocols.CorruptError("it sent an entry that the owner did not sign")
		}
		s.Note(verified)
	}
	s.Heard = s.Heard.With(from)
	return nil
}

// Note takes one of the owner's appends, and keeps it if it tells something new.
func (s *Signed) Note(verified protocols.VerifiedRequest) {
	run := RunOf(verified.Request())
	next := s.head.Length + 1
	if run.extends(s.head) && (len(s.Requests) == 0 ||
		len(s.Requests) == 1 && RunOf(s.Requests[0].Request()).Hash(next) != run.Hash(next)) {
		s.Requests = append(s.Requests, verified)
	}
}

// Done reports whether enough servers have answered, or a conflict is proven.
func (s *Signed) Done() bool { return s.Heard.Len() >= s.need || len(s.Requests) == 2 }
