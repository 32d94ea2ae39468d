package node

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

// serveReads answers a client's queries in order, from the synced state.
func (c *clients) serveReads(s *transport.Stream) {
	c.admit(s, func(s session) {
		for number := uint64(1); c.answerQuery(s, number) == nil; {
			number++
		}
	})
}

func (c *clients) answerQuery(s session, number uint64) error {
	respond := func(reply *pb.Reply) error {
		if reply == nil {
			return nil
		}
		reply.Call = number
		c.metrics.count(reply)
		return c.lies.sender(s.Stream)(pb.Marshal(reply))
	}
	overloaded := func() error {
		return respond(tooManyBytes())
	}
	size, err := s.next(transport.MaxQuery)
	if errors.Is(err, transport.ErrTooLarge) && respond(protocols.Refuse(protocols.Invalid, err.Error()).Reply()) == nil {
		s.Linger()
	}
	if err != nil {
		return err
	}
	if !c.buffers.Take(s.account, size) {
		return errors.Join(overloaded(), s.Skip(size))
	}
	defer c.buffers.Return(s.account, size)
	data, err := s.Body(size)
	if err != nil {
		return err
	}
	cost, err := decodingCost(data)
	if err != nil {
		return respond(protocols.Refuse(protocols.Invalid, "the query is malformed").Reply())
	}
	if !c.buffers.Take(s.account, cost) {
		return overloaded()
	}
	defer c.buffers.Return(s.account, cost)
	query, err := replica.ParseQuery(data)
	if err != nil {
		return respond(protocols.Refuse(protocols.Invalid, err.Error()).Reply())
	}
	room := replyRoom(query)
	if !c.buffers.Take(s.account, room) {
		return overloaded()
	}
	defer c.buffers.Return(s.account, room)
	reply, err := c.answer(s, query)
	if err != nil {
		c.stop(err) // A damaged store is never served as good.
		return err
	}
	return respond(c.lies.reply(query, reply))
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
	case query.GetFetch() != nil, query.GetEntries() != nil, query.GetSigned() != nil:
		return transport.MaxReply
	case query.GetPage() != nil:
		return gset.PageSize * gset.KeyWidth(query.GetPage().GetScope())
	case query.GetDeal().GetWhole(), query.GetCluster() != nil:
		return 128 << 10
	}
	return receipt.MaxClaims * identity.SignatureSize
}

func (c *clients) answer(s session, query *pb.Query) (*pb.Reply, error) {
	if id := query.GetCluster(); len(id) == len(identity.ClusterID{}) {
		return c.deals.targetFile(identity.ClusterID(id)), nil
	}
	from := c.store
	if query.GetOrdered() {
		if c.ordering == nil {
			return protocols.Refuse(protocols.Invalid, "ordered ledgers are off on this server").Reply(), nil
		}
		if health := c.ordering.Health(); health.Forked && query.GetAttest() != nil { // It would vouch for a fork.
			return protocols.Refuse(protocols.NotYet, health.Problem).Reply(), nil
		}
		from = c.ordering.Store
	}
	view := from.View()
	defer view.Close()
	reader := replica.Reader{Committee: c.committee, Key: c.key, Access: c.lies.rules(c.access), Policy: c.deals, Caller: s.caller, PageSize: gset.PageSize}
	reply, err := reader.Answer(view, query)
	if status := reply.GetStatus(); status != nil {
		status.Version, status.DiskFull, status.Stored = Version(), c.diskFull(), c.stored.Load()
		status.RecoveryProblem = c.recoveryProblem()
		status.Unrecovered = !c.hasRecovered()
		if c.ordering != nil {
			health := c.ordering.Health()
			status.Height = health.Height
			status.Leader = health.Leading
			status.OrderingProblem = health.Problem
			status.Resumes = true
		}
	}
	if state := reply.GetDeal(); state != nil {
		state.Problems = c.deals.courier.Problems(protocols.DealID(query.GetDeal().GetId()), len(state.GetIndexes()))
	}
	return reply, err
}
