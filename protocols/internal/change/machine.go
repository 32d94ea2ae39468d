// Package change ends an epoch. It is one old member's part in a change of members, and that of whoever applies
// the plan.
//
// An attempt has four steps. Each member that is present
//
//  1. drains: it takes no more writes, and sees all that it has accepted delivered;
//  2. holds: it delivers and orders nothing further, and says how far it has come;
//  3. moves on to exactly the cut, which is the furthest of those points, and signs it;
//  4. votes, by package tendermint, for the cut with all its signatures, or after a timeout for carrying on.
//
// So no such member ever holds more than the cut, and all that one has acknowledged or accepted lies within it. Whoever
// applies the plan only carries messages, and is not trusted. If it stops, the attempt is called off.
package change

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// Patience is how long an attempt may take before a member votes to call it off.
	Patience protocols.Tick = 5 * protocols.TicksPerSecond
	// MaxAttempts is how many one key may start with one plan, so that a liar cannot pause writes again and again.
	MaxAttempts = 4
)

// A Hold is what an attempt demands of the rest of its server. The zero value demands nothing.
type Hold struct {
	// Attempt is its number. While that is not 0, the server takes no writes.
	Attempt uint64
	// Stops says that the server delivers and orders nothing past the Cut, or nothing at all while that is nil. It then
	// answers no reads either, as the next epoch may have begun.
	Stops bool
	Cut   *gset.Point
}

// Lets reports whether a slot may be delivered.
func (h Hold) Lets(slot brb.Slot) bool {
	return !h.Stops || h.Cut != nil && slot.Number <= h.Cut.Cut[slot.Origin]
}

// LetsOrder reports whether a height may be stored.
func (h Hold) LetsOrder(height uint64) bool {
	return !h.Stops || h.Cut != nil && height <= h.Cut.Height
}

// Standing is how the rest of the server stands, with all that is about to be synced.
type Standing struct {
	Point gset.Point
	// Drained says that all that it has accepted is delivered.
	Drained bool
	// Stopped is the attempt for which its ordering has stopped.
	Stopped uint64
	// Informed and Recovering are as in package recovery.
	Informed, Recovering bool
}

// A Machine is one member's state in one epoch. It is not safe for concurrent use.
type Machine struct {
	committee, voters *identity.Committee
	key               *identity.Key
	self              identity.Member
	others            identity.MemberSet
	state             *state.State
	standing          Standing
	now               protocols.Tick

	// decided counts the attempts that are, and spent those that were called off.
	decided uint64
	spent   map[budget]int
	// successor is nil until an attempt has succeeded.
	successor *identity.Committee
	offers    []*Plan

	// joined is nil between attempts.
	joined *joined
	voting *tendermint.Machine[*value]
	saved  saved
	peers  []peer
	out    []Frame
}

// joined is the attempt that a member takes part in.
type joined struct {
	*attempt
	since protocols.Tick
	stops bool
	cut   *gset.Point
	// signature is its own on the cut, and signed is a cut with all signatures, of this or a rival attempt.
	signature []byte
	signed    *value
}

// Load returns the machine of the member that has the key, whose state is in the storage.
func Load(committee *identity.Committee, key *identity.Key, s *state.State) *Machine {
	self, _ := committee.Member(key.Public())
	m := &Machine{
		committee: committee, voters: lineage.Voters(committee), key: key, self: self, state: s,
		others: committee.All().Without(self), spent: map[budget]int{}, peers: make([]peer, committee.N()),
	}
	m.load()
	return m
}

// Hold returns what the server must do.
func (m *Machine) Hold() Hold {
	switch {
	case m.successor != nil:
		return Hold{Attempt: m.decided, Stops: true}
	case m.joined == nil:
		return Hold{}
	}
	return Hold{m.joined.number, m.joined.stops, m.joined.cut}
}

// Decided returns how many attempts this server knows the end of.
func (m *Machine) Decided() uint64 { return m.decided }

// Successor returns the next epoch's committee, once that is decided.
func (m *Machine) Successor() *identity.Committee { return m.successor }

// Offers returns the approved plans that this server has been shown since it started. The result never changes.
func (m *Machine) Offers() []*Plan { return m.offers }

func (m *Machine) mayBegin(a *attempt) bool {
	return m.successor == nil && a.number == m.decided+1 && m.spent[a.budget()] < MaxAttempts
}

// areStolen reports whether one approved plan says that of both keys.
func (m *Machine) areStolen(a, b identity.PublicKey) bool {
	return slices.ContainsFunc(m.offers, func(p *Plan) bool {
		return slices.Contains(p.Stolen, a) && slices.Contains(p.Stolen, b)
	})
}

// join takes part in the first attempt that this server hears of with the next number. A thief's word for its own
// does not count, or with an earlier plan it could spoil each attempt to remove it. Whoever has joined an attempt
// passes it on, and must be heard, or it would stay paused.
func (m *Machine) join(a *attempt, heardFrom identity.PublicKey) {
	if m.joined != nil || !m.mayBegin(a) || m.areStolen(heardFrom, a.starter) {
		return
	}
	m.joined = &joined{attempt: a, since: m.now}
	m.offer(a.Plan)
	m.sendAttempt(m.others)
	m.sendReport(m.others)
}

// offer forgets no plan, or a liar could push one out with others. Each has taken a quorum to make.
func (m *Machine) offer(p *Plan) {
	if !slices.ContainsFunc(m.offers, func(other *Plan) bool { return other.ID == p.ID }) {
		m.offers = append(slices.Clip(m.offers), p)
	}
}

// Obey takes an order, as far as this server has come. [Machine.Describe] answers it, after the next flush.
func (m *Machine) Obey(o Order) {
	if o.Plan != nil {
		m.offer(o.Plan)
	}
	if o.value == nil {
		return
	}
	m.join(o.value.attempt, o.caller)
	j := m.joined
	if j == nil || j.number != o.value.number || j.budget() != o.value.budget() {
		return
	}
	j.stops = j.stops || o.holds && m.standing.Drained
	// It takes one cut only. Were it to move on to a second, the first might still be decided.
	if j.cut == nil && m.hasStopped() {
		j.cut = o.value.cut
	}
	if len(o.value.signatures) > 0 {
		j.signed = o.value
	}
}

func (m *Machine) hasStopped() bool { return m.joined.stops && m.standing.Stopped == m.joined.number }

// Describe returns how this server stands, for whoever gave an order.
func (m *Machine) Describe(o Order) *pb.ChangeState {
	s := &pb.ChangeState{CalledOff: m.decided, Point: m.standing.Point.Proto()}
	if o.Plan != nil {
		s.Spent = uint32(m.spent[budget{o.Plan.ID, o.caller}])
	}
	if m.areStolen(o.caller, o.caller) {
		s.Spent = MaxAttempts
	}
	j := m.joined
	switch {
	case m.successor != nil:
		return &pb.ChangeState{CalledOff: m.decided - 1, Stage: Signed}
	case j == nil:
		return s
	case j.signature != nil:
		s.Stage = Signed
	case m.hasStopped():
		s.Stage = Holding
	case m.standing.Drained:
		s.Stage = Drained
	default:
		s.Stage = Draining
	}
	s.Plan = j.ID[:]
	s.Starter = j.starter[:]
	s.Signature = j.signature
	return s
}

// Tick advances time.
func (m *Machine) Tick() {
	m.now++
	m.tickGossip()
	if m.joined != nil {
		m.voting.Tick()
	}
}

// Flush acts on all input so far, and returns the frames to send once the storage is synced.
func (m *Machine) Flush(s Standing) []Frame {
	m.standing = s
	if m.joined != nil {
		m.signCut()
		if d := m.voting.Advance(); d != nil {
			m.decide(d.Value, d.Precommits)
		}
	}
	m.save()
	out := m.out
	m.out = nil
	return out
}

// signCut does not wait for the search of parked appends, which a liar can make long. A learner finishes that.
func (m *Machine) signCut() {
	j := m.joined
	if j.signature != nil || j.cut == nil || !m.hasStopped() || m.abstains() {
		return
	}
	if isAt(m.standing.Point, *j.cut) {
		j.signature = j.signCut(m.key, j.cut)
	}
}

func isAt(point, cut gset.Point) bool { return cut.Covers(point) && point.Covers(cut) }

func (m *Machine) decide(v *value, precommits *tendermint.Quorum) {
	if v.number != m.decided+1 || m.successor != nil {
		return
	}
	frame := certified(v, precommits)
	m.state.SaveDecidedAttempt(v.number, frame)
	m.apply(v, precommits)
	m.startVoting(tendermint.Fresh[*value](tendermint.Height(m.decided + 1)))
	m.send(m.others, frame)
}

func (m *Machine) apply(v *value, precommits *tendermint.Quorum) {
	m.decided++
	m.joined = nil
	m.standing.Drained = false // It takes writes again, and the next attempt may begin before the next flush.
	if v.cut == nil {
		m.spent[v.budget()]++
		return
	}
	link := lineage.NewLink(v.succession(v.cut), precommits)
	m.successor, _ = lineage.Extend(m.committee, link) // The value and its votes have been checked.
}

func (m *Machine) startVoting(s tendermint.State[*value]) {
	m.voting = tendermint.New(m.voters, m.key, host{m}, s)
}
