package clients

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
	"github.com/bdso-project/bdso/protocols/replica"
)

// serveReads answers a client's queries in order.
func (s *Server) serveReads(session *Session) {
	for number := uint64(1); ; number++ {
		if err := s.serveQuery(session, number); err != nil {
			return
		}
	}
}

// serveQuery charges the session's account before each step that takes memory. An error ends the stream.
func (s *Server) serveQuery(session *Session, number uint64) error {
	respond := func(reply *pb.Reply) error {
		reply.Call = number
		s.Metrics.CountRefusal(reply)
		return session.Send(pb.Marshal(reply))
	}
	charged := 0
	defer func() { s.buffers.Return(session.account, charged) }()
	charge := func(cost int) bool {
		hasRoom := s.buffers.Take(session.account, cost)
		if hasRoom {
			charged += cost
		}
		return hasRoom
	}

	size, err := session.next(transport.MaxQuery)
	if errors.Is(err, transport.ErrTooLarge) {
		_ = respond(invalid(err))
		session.Linger()
	}
	if err != nil {
		return err
	}
	if !charge(size) {
		return errors.Join(respond(tooManyBytes()), session.Skip(size))
	}
	data, err := session.Body(size)
	if err != nil {
		return err
	}
	cost, err := decodingCost(data)
	if err != nil {
		return respond(invalid(errors.New("the query is malformed")))
	}
	if !charge(cost) {
		return respond(tooManyBytes())
	}
	query, err := replica.ParseQuery(data)
	if err != nil {
		return respond(invalid(err))
	}
	if !charge(replyRoom(query)) {
		return respond(tooManyBytes())
	}
	// So that a client whose read fails blames the servers that are away, and not this one.
	isWaiting := func() { _ = session.Send(protocols.EncodeReply(number, protocols.Accepted())) }
	reply, err := s.answer(session, query, isWaiting)
	if err != nil || reply == nil {
		return err
	}
	return respond(reply)
}

// answer stops the server if its store is damaged, so that it is never served as good.
func (s *Server) answer(session *Session, query *pb.Query, isWaiting func()) (*pb.Reply, error) {
	reply, err := s.Backend.Answer(session.Caller, query, isWaiting)
	if err != nil {
		s.Tasks.Stop(err)
	}
	return reply, err
}

// decodingCost returns about the most bytes that a query holds once it is decoded, besides its own. A
// query that would cost more than a key may ever have is an error, or it would be sent again and again.
func decodingCost(frame []byte) (int, error) {
	fields, err := pb.CountFields(frame, (*pb.Query)(nil), (bufferPerKey-transport.MaxQuery)/queryFieldCost)
	return fields * queryFieldCost, err
}

// replyRoom returns about the most bytes that the reply to a query takes.
func replyRoom(query *pb.Query) int {
	switch {
	case query.GetFetch() != nil, query.GetEntries() != nil, query.GetSigned() != nil, query.GetAccusations() != nil,
		query.GetArchive() != nil, query.GetCluster() != nil:
		return transport.MaxReply
	case query.GetPage() != nil:
		return gset.PageSize * gset.KeyWidth(query.GetPage().GetScope())
	case query.GetDetails() != nil:
		return len(query.GetDetails().GetClaims()) * (receipt.MaxAuthors + 4) * len(identity.PublicKey{})
	case query.GetSeal() != nil, query.GetAbsence() != nil, query.GetDeal().GetWhole():
		return 128 << 10
	}
	return receipt.MaxClaims * identity.SignatureSize
}
