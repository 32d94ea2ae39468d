package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	hedgeTime   = 100 * ms
	retryTime   = 60 * ms
	callTimeout = 1500 * ms
)

// A client is a key that talks to one cluster.
type client struct {
	*cluster
	key *identity.Key
}

// stranger returns a client with no rights but those that anyone has.
func (c *cluster) stranger() client { return client{c, c.newKey()} }

// user returns a client that every server lets read and write.
func (c *cluster) user() client {
	user := c.stranger()
	for _, s := range c.servers {
		s.rules.allow(user.key.Public(), "", protocols.Read, protocols.Write)
	}
	return user
}

// A round carries one exchange over the network, as the real client does.
type round struct {
	client
	exchange protocols.Exchange
	deliver  func(s *server, frame []byte, respond func(*pb.Reply))
	then     func(*protocols.Refusal)
	// abandoned, if it is set, says when whoever began the round has died.
	abandoned func() bool
	// moved begins afresh, once a server has shown a later epoch.
	moved func(later *cluster)
	// order is the servers, as they are asked.
	order []int
	// calls numbers each server's open call. Replies to older ones are dropped.
	calls    []int
	refusers map[protocols.RefusalCode]identity.MemberSet
	ended    bool
}

// run asks first servers at once and the rest soon after. It calls then with nil
// when the exchange is done, or with what f+1 servers refused it with.
func (r *round) run(first int) {
	r.open++
	r.calls = make([]int, len(r.servers))
	r.refusers = map[protocols.RefusalCode]identity.MemberSet{}
	r.order = r.rng.Perm(len(r.servers))
	for i, m := range r.order {
		delay := time.Duration(0)
		if i >= first {
			delay = hedgeTime
		}
		r.after(delay, func() { r.ask(r.servers[m], 0) })
	}
}

func (r *round) over() bool {
	if !r.ended && r.abandoned != nil && r.abandoned() {
		r.ended = true
		r.open--
	}
	return r.ended
}

func (r *round) ask(s *server, previous int) {
	if r.over() || r.calls[s.id] != previous {
		return
	}
	r.calls[s.id]++
	call := r.calls[s.id]
	frame := r.exchange.Ask(s.id)
	if frame == nil {
		r.after(retryTime, func() { r.ask(s, call) })
		return
	}
	r.after(callTimeout, func() { r.ask(s, call) })
	r.carry(func() {
		if s.host != nil && !s.host.greet(r.cluster, r.move) {
			r.after(retryTime, func() { r.ask(s, call) })
			return
		}
		r.deliver(s, frame, func(reply *pb.Reply) { r.carry(func() { r.hear(s, call, reply) }) })
	})
}

func (r *round) move(later *cluster) {
	if !r.over() {
		r.ended = true
		r.open--
		r.moved(later)
	}
}

func (r *round) hear(s *server, call int, reply *pb.Reply) {
	if r.over() || r.calls[s.id] != call {
		return
	}
	if reply.GetAccepted() == nil {
		r.calls[s.id]++
		r.after(retryTime, func() { r.ask(s, call+1) })
	}
	refusal := protocols.RefusalIn(reply)
	if refusal != nil && r.log != nil {
		r.log(fmt.Sprintf("%8v server %d refuses: %v", r.now, s.id, refusal))
	}
	if refusal == nil {
		_ = r.exchange.Hear(s.id, reply) // A bad reply just counts for nothing.
		r.ended = r.exchange.Done()
	} else if !refusal.Temporary() {
		r.refusers[refusal.Code] = r.refusers[refusal.Code].With(s.id)
		r.ended = r.refusers[refusal.Code].Len() >= r.committee.OneCorrect()
	}
	if r.ended {
		r.open--
		r.then(refusal)
	}
}

func (c client) sign(header protocols.Header, records ...[]byte) protocols.VerifiedRequest {
	c.fill(header.Nonce[:])
	request, err := protocols.SignRequest(c.key, c.committee.ID(), header, records)
	if err != nil {
		c.failf("%v", err)
	}
	c.noteSigned(request.Request())
	return request
}

// write sends a request until it has what it waits for, and not once more.
func (c client) write(request protocols.VerifiedRequest, wait gset.Wait, then func(*protocols.Refusal)) {
	write := gset.NewWrite(c.committee, wait, request.Request().Bytes)
	r := &round{client: c, exchange: write, then: then}
	r.moved = func(later *cluster) { client{later, c.key}.write(request, wait, then) }
	if wait == gset.WaitVisible && request.Request().Kind != protocols.KindOrder && !c.chance(c.sets.releasedClients) {
		r.deliver = func(s *server, _ []byte, respond func(*pb.Reply)) { s.writeAs(request, false, true, respond) }
		r.run(len(c.servers))
		return
	}
	r.deliver = func(s *server, _ []byte, respond func(*pb.Reply)) {
		s.write(request, slices.Contains(r.order[c.committee.OneCorrect():write.Fanout()], int(s.id)), respond)
	}
	r.run(write.Fanout())
}

// drop sends a request once to some servers, and waits for nothing.
func (c client) drop(request protocols.VerifiedRequest, to ...*server) {
	for _, s := range to {
		c.carry(func() { s.writeAs(request, c.chance(0.25), c.chance(0.5), func(*pb.Reply) {}) })
	}
}

func (c client) ask(s *server, frame []byte, respond func(*pb.Reply)) {
	s.read(c.key.Public(), frame, respond)
}

func (c client) query(exchange protocols.Exchange, then func()) { c.queryOr(nil, exchange, then) }

// queryOr is for a cluster whose members may change. It then calls moved in place of then.
func (c client) queryOr(moved func(later *cluster), exchange protocols.Exchange, then func()) {
	(&round{client: c, exchange: exchange, deliver: c.ask, moved: moved, then: func(refusal *protocols.Refusal) {
		if refusal != nil {
			c.failf("a read was refused: %v", refusal)
		}
		then()
	}}).run(len(c.servers))
}

func bytesOf(texts []string) [][]byte {
	records := make([][]byte, len(texts))
	for i, text := range texts {
		records[i] = []byte(text)
	}
	return records
}
