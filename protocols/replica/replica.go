// Package replica is one server's whole logic, as a pure state machine: the
// broadcast, the requests that wait for endorsements, and catch-up.
//
// Feed a [Replica] requests, messages and ticks, as many as are at hand, then
// call [Replica.Flush]. Make its storage durable, and only then act on the
// [Output]. The server and the simulator both drive it in just this way.
package replica

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Config is what a replica is made from.
type Config struct {
	Committee *identity.Committee
	Key       *identity.Key
	Access    protocols.Access
	Budgets   Budgets
	Storage   protocols.Writer
	// Reckless makes the server endorse appends that conflict. It is for liars.
	Reckless bool
}

// Output is what follows from the inputs since the last flush. None of it may
// leave the server before the storage is synced.
type Output struct {
	Frames []Frame
	// Settled lists the requests that have their final answer.
	Settled []Settlement
	// Delivered lists the batches that were delivered, in order.
	Delivered []*brb.Batch
	// Matched lists deals that every party has accepted. The server must carry their
	// undelivered legs, and call [Replica.Carried] for each.
	Matched []deal.Match
	// Added and Appended count the records put into sets and into ledgers.
	Added, Appended int
	// Conflicts lists slots whose origin has signed two different batches.
	Conflicts []brb.Slot
	// Reborn says that the server found a batch of its own that it had forgotten.
	Reborn bool
}

// A Settlement is the final answer to a request.
type Settlement struct {
	Request protocols.Digest
	protocols.Outcome
}

// A Replica is one server's state. It is not safe for concurrent use.
type Replica struct {
	committee *identity.Committee
	self      identity.Member
	others    identity.MemberSet
	access    protocols.Access
	budgets   Budgets
	reckless  bool
	state     *state.State
	broadcast *brb.Machine
	now       protocols.Tick

	pool      pool
	endorsing endorsing
	reserve   reserve
	gathering gathering
	library   library
	peers     []peer
	out       Output
}

// A peer is what the replica keeps about another member.
type peer struct {
	supplier
	customer
	// repeats counts the endorsements that it has made twice.
	repeats int
	// writtenOff is the cost of what has lately been taken off its budget unstored.
	writtenOff int
	// throttled says that a batch of its was delivered this tick though it is
	// over its budget.
	throttled bool
}

// New returns the replica whose state is in the storage, which may be empty.
func New(c Config) (*Replica, error) {
	self, isMember := c.Committee.Member(c.Key.Public())
	if !isMember {
		return nil, errors.New("the key is not a member's")
	}
	r := &Replica{
		committee: c.Committee, self: self, others: c.Committee.All().Without(self),
		access: c.Access, budgets: c.Budgets, reckless: c.Reckless, state: state.New(c.Storage),
		peers: make([]peer, c.Committee.N()), gathering: newGathering(), library: library{books: map[protocols.Object]*book{}},
	}
	saved := r.state.Broadcasts(c.Committee)
	r.pool = loadPool(r.state, c.Committee, self)
	if err := r.state.Err(); err != nil {
		return nil, err
	}
	r.broadcast = brb.New(c.Committee, c.Key, self, r.state, saved)
	for _, e := range r.pool.oldestFirst() {
		r.watch(e)
	}
	r.requeue()
	r.resumeDeals()
	r.refill()
	return r, nil
}

// Step takes a message from the member at the other end of an authenticated
// connection.
func (r *Replica) Step(from identity.Member, m *Message) {
	switch m.channel {
	case Send:
		b := m.batches[0]
		if r.broadcast.OnSend(b); b.Slot.Member == from { // A member sends its own batch only once it has echoed it.
			r.broadcast.OnEcho(from, b.Vote())
		}
	case Echo:
		for _, v := range m.votes {
			r.broadcast.OnEcho(from, v)
		}
	case Ready:
		for _, v := range m.votes {
			r.broadcast.OnReady(from, v)
		}
	case Progress:
		r.peers[from].progress = m
	case Want:
		r.peers[from].want = m
	default:
		r.onSupply(from, m)
	}
}

// Connected says that a member can be reached again. It only speeds up
// recovery, which ticks would bring about anyway.
func (r *Replica) Connected(member identity.Member) {
	r.peers[member].giveUp(r.now) // The answer, if any, was lost with the old connection.
	r.broadcast.Announce()
}

// Tick advances time by one [protocols.Tick].
func (r *Replica) Tick() {
	r.now++
	r.broadcast.Tick()
	r.refill()
	for i := range r.peers {
		p := &r.peers[i]
		p.throttled = false
		p.expire(r.now)
	}
	if r.now%(60*protocols.TicksPerSecond) == 0 {
		r.forgive()
	}
	r.callUpReserve()
	r.endorseLingering()
	r.library.tidy(r.now)
}

// Flush acts on all inputs so far. After an error, the replica and its unsynced
// writes must be thrown away.
func (r *Replica) Flush() (Output, error) {
	for busy := true; busy; {
		busy = r.advance()
		busy = r.advanceLedgers() || busy
		busy = r.seal() || busy
	}
	r.fetch()
	r.pool.save()
	r.announce(r.broadcast.Drain())
	for member := range r.others.Members() {
		r.serve(member)
	}
	out := r.out
	r.out = Output{}
	return out, r.state.Err()
}

func (r *Replica) announce(out brb.Output) {
	for _, b := range out.Sends {
		r.send(r.others, Send, b.Bytes)
	}
	r.sendVotes(r.others, out.Echoes, out.Readies)
	if out.Progress != nil {
		r.send(r.others, Progress, pb.Marshal(out.Progress.Proto()))
	}
	r.out.Conflicts, r.out.Reborn = out.Conflicts, out.Reborn
	if out.Reborn {
		r.requeue()
	}
}

func (r *Replica) send(to identity.MemberSet, channel Channel, data []byte) {
	r.out.Frames = append(r.out.Frames, Frame{To: to, Channel: channel, Data: data})
}

func (r *Replica) sendVotes(to identity.MemberSet, echoes, readies []brb.Vote) {
	r.out.Frames = append(append(r.out.Frames, VoteFrames(to, Echo, echoes)...), VoteFrames(to, Ready, readies)...)
}

// Progress returns the last slot delivered from each origin.
func (r *Replica) Progress() brb.Progress { return r.broadcast.Progress() }

// Pending returns how many requests are below their threshold.
func (r *Replica) Pending() int { return len(r.pool.entries) }
