// Package replica is one server's whole logic, as a pure state machine: the
// broadcast, the requests that wait for endorsements, and catch-up.
//
// Feed a [Replica] requests, messages and ticks, as many as are at hand, then
// call [Replica.Flush]. Make its storage durable, and only then act on the
// [Output]. The server and the simulator both drive it in just this way.
package replica

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/appends"
	"github.com/bdso-project/bdso/protocols/internal/change"
	"github.com/bdso-project/bdso/protocols/internal/firm"
	"github.com/bdso-project/bdso/protocols/internal/pool"
	"github.com/bdso-project/bdso/protocols/internal/recovery"
	"github.com/bdso-project/bdso/protocols/internal/slowlink"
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
	// Nonce should be random. It tells this start from one with an earlier copy of the disk.
	Nonce identity.Nonce
	// Restored says that the storage may have forgotten things, so that the server must recover.
	Restored bool
	// Clock says when something is stored. That is only evidence: no rule reads it. If it is nil, no times are kept.
	Clock Clock
}

// Recovery says how far a server is from no longer counting among the f for having lost its disk.
type Recovery = recovery.Status

// Output is what follows from the inputs since the last flush. None of it may
// leave the server before the storage is synced.
type Output struct {
	Frames []Frame
	// Settled lists answers for the callers that wait. A request may have several, of which the first counts.
	Settled []Settlement
	// Released has a call to make for each read whose wait is over.
	Released []func()
	// Quiet says that nothing is under way, so that ticks may come late, and several at once.
	Quiet bool
	// Delivered lists the batches that were delivered, in order.
	Delivered []*brb.Batch
	// Matched lists deals that every party has accepted. The server must carry their
	// undelivered legs, and call [Replica.Carried] for each.
	Matched []deal.Match
	// Added and Appended count the records put into sets and into ledgers.
	Added, Appended int
	// Conflicts lists slots whose origin has signed two different batches.
	Conflicts []brb.Slot
	// Reborn says that the server has found that it has forgotten things, and has begun to recover.
	Reborn bool
}

// A Settlement is an answer to a request. If it is a temporary refusal, the request may yet be stored.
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

	recovery  *recovery.Machine
	pool      *pool.Pool
	appends   *appends.Tracker
	firm      *firm.Keeper
	lingering lingering
	gathering gathering
	// queue holds what is endorsed but neither in a batch nor in reserve.
	queue []*pool.Entry
	// unhurried counts the first of the queue for which nobody is waiting. If that is all of it, it may lag.
	unhurried int
	reserve   reserve
	// questions are the requests of which the others are to be asked whether they allow them.
	questions []protocols.Digest
	peers     []peer
	link      *slowlink.Gauge
	// resentAt is when this server last let the others send again what it may have missed.
	resentAt protocols.Tick

	change *change.Machine
	// ordering is nil if there are no ordered ledgers. orders answers those that this turn has brought.
	ordering *OrderHealth
	orders   []func()

	out Output
}

// A peer is what the replica keeps about another member.
type peer struct {
	supplier
	requester
	// heardUntil is when its last report of progress stops counting as a sign of life.
	heardUntil protocols.Tick
	// unproven is the first of its incarnations of which a proof of equivocation might be news.
	unproven brb.Incarnation
}

// newApplier returns as much of a replica as it takes to apply batches, in the epoch that the storage is in. A key that
// is no member's then stands in member 0's place.
func newApplier(c Config) (*Replica, error) {
	s := state.New(c.Storage)
	committee := c.Committee.At(s.Epoch())
	if committee == nil {
		return nil, errLaterStorage(s.Epoch())
	}
	self, isMember := committee.Member(c.Key.Public())
	if !isMember {
		self = 0
	}
	r := &Replica{
		committee: committee,
		self:      self,
		others:    committee.All().Without(self),
		access:    c.Access,
		budgets:   c.Budgets,
		reckless:  c.Reckless,
		state:     s,
		gathering: newGathering(),
		link:      slowlink.New(committee),
		peers:     make([]peer, committee.N()),
	}
	s.KeepTimes(c.now())
	memberBucket, keyBucket := c.Budgets.buckets()
	r.pool = pool.Load(s, committee, self, memberBucket, keyBucket)
	if err := s.Err(); err != nil {
		return nil, err
	}
	r.firm = firm.Load(committee, s, firm.Number(binary.BigEndian.Uint64(c.Nonce[:])/2))
	r.appends = appends.Load(appends.Config{
		Committee: committee, State: s, Pool: r.pool, Allowance: max(c.Budgets.Client/2, 4),
		Unparked: r.watch, Closed: r.answer, Grown: r.firm.Grown,
	})
	return r, s.Err()
}

func errLaterStorage(e identity.Epoch) error {
	return fmt.Errorf("it is in epoch %d, and the cluster's file is older: run `bdso-peer cluster update`", e)
}

// New returns the replica whose state is in the storage. That may be empty in the first epoch. For a later one, a
// [Learner] must have been done with it.
func New(c Config) (*Replica, error) {
	if _, isMember := c.Committee.Member(c.Key.Public()); !isMember {
		return nil, errors.New("the key is not a member's")
	}
	r, err := newApplier(c)
	if err != nil {
		return nil, err
	}
	if r.committee != c.Committee {
		return nil, errors.New("the storage has yet to learn an earlier epoch")
	}
	saved := r.state.Broadcasts(c.Committee)
	if err := r.state.Err(); err != nil {
		return nil, err
	}
	r.broadcast = brb.New(c.Committee, c.Key, r.self, r.state, saved)
	r.change = change.Load(c.Committee, c.Key, r.state)
	r.recovery = recovery.Load(recovery.Config{
		Committee: c.Committee, Key: c.Key, State: r.state, Broadcast: r.broadcast, Nonce: c.Nonce,
		Attempts: r.change.Decided,
	})
	if err := r.state.Err(); err != nil {
		return nil, err
	}
	if c.Restored {
		r.broadcast.Renounce(0)
	}
	r.recovery.Update()
	r.pool.Save()
	for _, e := range r.pool.OldestFirst() {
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
		r.broadcast.OnSend(b)
		// It sends its own only once it has echoed it.
		if b.Slot.Member == from && r.recovery.IsCurrent(b.Slot.Origin) {
			r.broadcast.OnEcho(from, b.Vote())
		}
	case Echo, Ready:
		r.onVotes(from, m)
		r.onAsked(from, m.asked)
		r.onAllowed(from, m.allowed)
		r.onDoubted(from, m.doubted)
		r.firm.OnDenial(from, m.denied)
	case Progress:
		r.recovery.OnReport(from, m.lives, m.progress, m.recovering)
		r.peers[from].progress = m
		r.peers[from].heardUntil = r.now + silence
	case Want:
		r.peers[from].want = m
	case Supply:
		if m.testimony != nil {
			r.onTestimony(from, m.testimony)
		} else {
			r.onSupply(from, m)
		}
	case Change:
		r.change.Step(from, m.change)
	}
}

func (r *Replica) onTestimony(from identity.Member, t *recovery.Testimony) {
	if kept := r.recovery.OnTestimony(from, t); kept {
		r.pool.Remind(t.Debt)
	}
}

// onVotes drops the votes of earlier lives before it counts: the sender's own, and any that the sender has dropped.
func (r *Replica) onVotes(from identity.Member, m *Message) {
	isCurrent := r.recovery.Learn(from, m.lives)
	if !isCurrent {
		return
	}
	count := r.broadcast.OnEcho
	if m.channel == Ready {
		count = r.broadcast.OnReady
	}
	for _, v := range m.votes {
		count(from, v)
	}
}

// Connected says that a member can be reached again. It only speeds up
// recovery, which ticks would bring about anyway.
func (r *Replica) Connected(member identity.Member) {
	r.peers[member].giveUp(r.now) // The answer, if any, was lost with the old connection.
	r.broadcast.Announce()
}

// SetArriving says from which members a frame has been arriving for the last tick or longer. A replica that is never
// told takes no link for slow.
func (r *Replica) SetArriving(members identity.MemberSet) { r.link.Arriving = members }

// Tick advances time by one [protocols.Tick].
func (r *Replica) Tick() {
	r.now++
	r.link.Tick()
	r.broadcast.Tick()
	r.refill()
	hearsAll := true
	for member := range r.others.Members() {
		p := &r.peers[member]
		if !r.link.Arriving.Has(member) {
			p.await(r.now)
		}
		hearsAll = hearsAll && r.now < p.heardUntil
	}
	r.pool.Tick(hearsAll)
	r.appends.Tick()
	r.firm.Tick()
	r.change.Tick()
	r.Hurry()
	r.releaseReserve()
	r.reconsiderLingering()
	r.revisit()
}

// Flush acts on all inputs so far. After an error, the replica and its unsynced
// writes must be thrown away.
func (r *Replica) Flush() (Output, error) {
	r.drain()
	for busy := true; busy; {
		r.recovery.Update()
		busy = r.advance()
		r.out.Appended += r.appends.Advance()
		busy = r.seal() || busy
	}
	r.makeRoom()
	r.fetch()
	r.askAllowers()
	r.serveReads()
	r.announce(r.broadcast.Drain())
	for member := range r.others.Members() {
		r.serve(member)
	}
	r.flushChange()
	r.pool.Save()
	r.out.Quiet = r.isQuiet()
	out := r.out
	r.out = Output{}
	return out, r.state.Err()
}

func (r *Replica) isQuiet() bool {
	isServing := slices.ContainsFunc(r.out.Frames, func(f Frame) bool {
		return f.Channel != Progress && f.Channel != Change
	})
	isBehind := r.broadcast.Behind() || r.Recovery().Recovering || r.isPaused()
	return r.pool.Len() == 0 && len(r.gathering.jobs) == 0 && !r.firm.HasReads() && !isServing && !isBehind
}

func (r *Replica) announce(out brb.Output) {
	for _, b := range out.Sends {
		r.send(r.others, Send, b.Bytes)
	}
	r.sendVotes(r.others, out.Echoes, out.Readies)
	if out.Progress != nil {
		report := out.Progress.Proto()
		report.Lives = r.recovery.Lives()
		report.Recovering = r.Recovery().Recovering
		// What the others would send again four times a second is likely on its way, and would fill a slow link.
		report.Congested = r.link.Arriving != 0 && r.now-r.resentAt < r.link.Allowance()
		if !report.Congested {
			r.resentAt = r.now
		}
		r.send(r.others, Progress, pb.Marshal(report))
	}
	r.out.Conflicts = out.Conflicts
	for _, e := range out.Equivocations {
		r.keepProof(e)
	}
	r.out.Reborn = out.Reborn
	if out.Reborn {
		r.requeue()
	}
}

func (r *Replica) send(to identity.MemberSet, channel Channel, data []byte) {
	r.out.Frames = append(r.out.Frames, Frame{To: to, Channel: channel, Data: data})
}

func (r *Replica) sendVotes(to identity.MemberSet, echoes, readies []brb.Vote) {
	echoes = slices.DeleteFunc(echoes, func(v brb.Vote) bool { return !r.recovery.MayEcho(v) })
	r.out.Frames = append(r.out.Frames, voteFrames(to, Echo, echoes, r.recovery.LaterLives())...)
	r.out.Frames = append(r.out.Frames, voteFrames(to, Ready, readies, r.recovery.LaterLives())...)
}

// Progress returns the last slot delivered from each origin.
func (r *Replica) Progress() brb.Progress { return r.broadcast.Progress() }

// Pending returns how many requests are in memory, below their threshold.
func (r *Replica) Pending() int { return r.pool.Len() }

func (r *Replica) holdsBack() bool { return r.recovery.HoldsBack() && !r.reckless }

// Recovery returns how the server stands.
func (r *Replica) Recovery() Recovery { return r.recovery.Status() }
