// Package order is one server's whole logic for the ordered ledgers, as a pure state machine. Package
// tendermint decides each height. Around it, this package holds requests until they have their
// admissions, says which values are valid, keeps the leader honest, stores and applies decisions, and
// fetches those that were missed.
//
// Feed a [Machine] requests, messages and ticks, as many as are at hand, then call [Machine.Flush].
// Make its storage durable, and only then act on the [Output]. The server and the simulator both drive
// it in just this way.
package order

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/change"
	"github.com/bdso-project/bdso/protocols/internal/slowlink"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Config is what a machine is made from.
type Config struct {
	Committee *identity.Committee
	Key       *identity.Key
	// Storage is for the ordered ledgers alone.
	Storage protocols.Writer
	// Committed is the last proposal that SmartBFT's log holds this server's commit for, if there is one.
	// It is not needed again once the storage has been synced.
	Committed *pb.Decision
	// AwaitLife keeps the machine from voting until [Machine.SetLife] is called.
	AwaitLife bool
	// Room is left zero everywhere but in the simulator.
	Room Room
	// Clock says when an entry is stored. If it is nil, no times are kept.
	Clock func() time.Time
	// Hold is the server's replica's, at its start.
	Hold change.Hold
}

// Output is what follows from the inputs since the last flush. None of it may leave the server before
// the storage is synced.
type Output struct {
	Frames []Frame
	// Settled lists the requests that have their final answer.
	Settled []Settlement
	// Decided counts the heights that were stored, and Appended the records that they added.
	Decided, Appended int
	// Quiet says that nothing is under way, so that ticks may come late, and several at once.
	Quiet bool
}

// A Settlement is the final answer to a request.
type Settlement struct {
	Request protocols.Digest
	protocols.Outcome
}

// A Machine is one server's state. It is not safe for concurrent use.
type Machine struct {
	committee *identity.Committee
	key       *identity.Key
	self      identity.Member
	others    identity.MemberSet
	now       protocols.Tick

	chain *chain
	// voting is for the height after the chain's, and saved is its state in the storage.
	voting *tendermint.Machine[*Value]
	saved  tendermint.State[*Value]
	// bound is the value that this server committed to at that height under SmartBFT, if any.
	bound *Value
	// waited counts the ticks at that height in which something waited to be decided.
	waited protocols.Tick

	pool      *pool
	admitting admitting
	overdue   overdue
	follower  follower
	rejoining rejoining
	peers     []peer
	link      *slowlink.Gauge

	lag        lagGauge
	dissenters identity.MemberSet
	// rival is the last height at which a rival certificate was seen, or 0.
	rival tendermint.Height
	hold  change.Hold
	out   Output
}

// A peer is what the machine keeps about another member.
type peer struct {
	report
	// heardUntil is when its last report stops counting as a sign of life.
	heardUntil protocols.Tick
	early      earlyMessages
	source
	fetcher
}

// New returns the machine whose state is in the storage, which may be empty.
func New(c Config) (*Machine, error) {
	self, isMember := c.Committee.Member(c.Key.Public())
	if !isMember {
		return nil, errors.New("the key is not a member's")
	}
	m := &Machine{
		committee: c.Committee,
		key:       c.Key,
		self:      self,
		others:    c.Committee.All().Without(self),
		chain:     openChain(c.Committee, c.Storage),
		pool:      newPool(c.Committee, cmp.Or(c.Room, defaultRoom)),
		overdue:   overdue{groups: make([][]Admitted, c.Committee.N())},
		peers:     make([]peer, c.Committee.N()),
		link:      slowlink.New(c.Committee),
	}
	if m.chain.height < baseOf(c.Committee) {
		return nil, errors.New("the storage has yet to learn an earlier epoch")
	}
	m.hold = c.Hold
	m.chain.enter(c.Committee.Epoch())
	m.chain.state.KeepTimes(c.Clock)
	m.bound = m.loadBound()
	m.loadRejoining(!c.AwaitLife)
	state, hasVoted := m.loadVoting()
	m.saved = state
	if !hasVoted && c.Committed != nil {
		if err := m.bind(c.Committed, &state); err != nil {
			return nil, err
		}
	}
	if err := m.chain.err(); err != nil {
		return nil, err
	}
	m.voting = tendermint.New(m.committee, m.key, host{m}, state)
	m.saveVoting()
	return m, nil
}

// Submit takes a request that this server's rules allow. If it returns no outcome, the outcome will
// show in [Output.Settled]. The result, like all output, must wait for the next sync. A request is
// appended once, however often it is submitted.
func (m *Machine) Submit(r *protocols.Request) *protocols.Outcome {
	switch {
	case r.Kind != protocols.KindOrder:
		return &protocols.Outcome{Refusal: protocols.Refuse(protocols.Invalid, "that is not for an ordered ledger")}
	case m.forked():
		return &protocols.Outcome{Refusal: protocols.Refuse(protocols.NotYet, m.Health().Problem)}
	case m.hold.Attempt != 0:
		return &protocols.Outcome{Refusal: protocols.Refuse(protocols.NotYet, "it has paused for a change of members")}
	case m.pool.holds(r.Digest):
		return nil
	}
	if outcome, applied := m.chain.state.Ordered(r); applied {
		return &outcome
	}
	added := m.pool.add(r, m.now)
	if !added {
		return &protocols.Outcome{Refusal: noRoom}
	}
	m.admitting.queue = append(m.admitting.queue, r.Digest)
	return nil
}

// Step takes the message that [Machine.Decode] made of a member's frame.
func (m *Machine) Step(from identity.Member, message *Message) {
	switch {
	case message.height > 0:
		m.onVoting(from, message)
	case message.admission != nil:
		m.pool.addAdmission(message.admission, m.now)
	case message.overdue != nil:
		m.onOverdue(from, message.overdue)
	case message.report != nil:
		m.onReport(from, message.report)
	case message.pull > 0:
		m.peers[from].wants = message.pull
	case !m.forked():
		m.onDecisions(from, message.decisions)
	}
}

func (m *Machine) onVoting(from identity.Member, message *Message) {
	p := &m.peers[from]
	p.stored = max(p.stored, message.height-1)
	switch {
	case message.height > m.voting.Height:
		p.early.add(message)
	case message.height < m.voting.Height:
	case message.proposal != nil:
		m.voting.OnProposal(from, *message.proposal)
	case message.vote != nil:
		m.voting.OnVote(*message.vote)
	default:
		m.voting.OnPolka(*message.polka)
	}
}

// Connected says that a member can be reached again. It only speeds up recovery, which ticks would
// bring about anyway.
func (m *Machine) Connected(member identity.Member) {
	p := &m.peers[member]
	p.asked = 0 // The answer, if any, was lost with the old connection.
	m.sendReport(member)
	m.voting.Connected(member)
	if m.overdue.watch.firstSent > 0 {
		m.sendWatched(member.Set())
	}
}

// Tick advances time by one [protocols.Tick].
func (m *Machine) Tick() {
	m.now++
	m.link.Tick()
	m.admitting.queue = append(m.admitting.queue, m.pool.expire(m.now)...)
	m.spreadAdmissions()
	if m.now%reportPeriod == 0 {
		m.sendReports()
	}
	if m.forked() {
		return
	}
	// While a slow link is busy, to end the round or to send its requests again would only add to the queue.
	isCongested := m.link.Arriving != 0 && m.waited < m.link.Allowance()
	if !isCongested && !m.hold.Stops {
		m.tickOverdue()
		m.voting.Tick()
	}
	if m.voting.Busy() && !m.hold.Stops {
		m.waited++
	}
	m.tickFollower()
	m.tickLag()
}

// SetArriving says from which members a frame has been arriving for the last tick or longer. A machine that is never
// told takes no link for slow.
func (m *Machine) SetArriving(members identity.MemberSet) { m.link.Arriving = members }

// Flush acts on all inputs so far. After an error, the machine and its unsynced writes must be
// thrown away.
func (m *Machine) Flush() (Output, error) {
	m.admit()
	if !m.forked() {
		m.rejoin()
		m.advance()
		m.pull()
		for member := range m.others.Members() {
			m.serve(member)
		}
	}
	m.saveVoting()
	m.out.Quiet = m.isQuiet()
	out := m.out
	out.Settled = append(out.Settled, m.pool.refused...)
	m.out = Output{}
	m.pool.refused = nil
	return out, m.chain.err()
}

func (m *Machine) isQuiet() bool {
	isServing := slices.ContainsFunc(m.out.Frames, func(f Frame) bool { return f.Channel != Votes })
	isBehind := m.chain.height < m.lag.goal || m.isRejoining() || m.hold.Attempt != 0
	return len(m.pool.entries) == 0 && !m.voting.Busy() && !isServing && !isBehind
}

// advance votes on one height after another, for as long as each is decided.
func (m *Machine) advance() {
	for m.chain.err() == nil && !m.hold.Stops {
		d := m.voting.Advance()
		if d == nil {
			return
		}
		decided := m.decide(decision{Value: d.Value, precommits: d.Precommits.Proto()})
		if !decided {
			return
		}
		m.follower.catchingUp = false
	}
}

// decide stores a decision if it is the next, and reports whether it was.
func (m *Machine) decide(d decision) bool {
	if d.Height == 0 || d.Height > m.chain.height+1 || !m.hold.LetsOrder(uint64(d.Height)) {
		return false
	}
	if d.Height <= m.chain.height {
		if m.chain.contradicts(d.Value) {
			m.rival = d.Height
		}
		return false
	}
	requests, err := d.Requests()
	if err != nil || !m.chain.follows(d.Value) {
		m.rival = d.Height
		return false
	}
	leader := m.chain.leader
	outcomes, appended := m.chain.extend(d, m.pool.holds)
	m.out.Decided++
	m.out.Appended += appended
	for i, r := range requests {
		wasWaiting := m.pool.remove(r.Digest)
		if wasWaiting {
			m.out.Settled = append(m.out.Settled, Settlement{r.Digest, outcomes[i]})
		}
	}
	m.pool.sweep()
	m.overdue.decided(m.self, requests, m.chain.leader != leader)
	m.startHeight()
	return true
}

// startHeight is the paper's lines 52 to 54.
func (m *Machine) startHeight() {
	m.forgetVoting()
	m.voting = tendermint.New(m.committee, m.key, host{m}, m.saved)
	m.waited = 0
	m.follower.behind = 0
	due := func(message *Message) bool { return message.height <= m.voting.Height }
	for member := range m.others.Members() {
		m.peers[member].early.take(due, func(message *Message) { m.onVoting(member, message) })
	}
}

// applied reports whether a request is in the ledgers already.
func (m *Machine) applied(r *protocols.Request) bool {
	if m.pool.holds(r.Digest) {
		return false
	}
	_, applied := m.chain.state.Settled(r.Digest)
	return applied
}

func (m *Machine) memberAfter(member identity.Member, steps int) identity.Member {
	return identity.Member((int(member) + steps) % m.committee.N())
}

func (m *Machine) send(to identity.MemberSet, channel Channel, frame *votingpb.Frame) {
	if to != 0 {
		m.out.Frames = append(m.out.Frames, Frame{to, channel, pb.Marshal(frame)})
	}
}
