// Package recovery brings a server that has lost its disk to where it no longer counts among the f.
//
// Catching up is not enough: a liar can keep a batch or a vote from the server's earlier life, and play it later.
// So the server signs a new [Life]. A member that learns of it fences the earlier ones off: it drops their votes,
// echoes none of their batches, and passes the life on with every vote of its own, so that whoever counts that vote
// does the same. It then gives a [Testimony] of all that the earlier lives can still have a part in.
//
// The server has recovered once it has taken in n−Q+f+1 testimonies. Any quorum that its earlier
// lives were in has f+1 of those witnesses, and so a correct one, which voted before it fenced them off.
package recovery

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// A phase is how far a server has come.
type phase uint8

const (
	// unconfirmed is a server that started with an empty disk. It serves, as nobody has shown it an earlier life.
	unconfirmed phase = iota
	// recovering is a server that knows that it has had an earlier life.
	recovering
	// recovered is a server that remembers all that matters of what it has said.
	recovered
)

// Status is how a server stands.
type Status struct {
	// Recovered says that it does not count among the f, and Recovering that it knows that it does. A server that
	// started with an empty disk says neither, until enough others have told it whether that was its first start.
	Recovered, Recovering bool
	// HoldsBack says that it neither echoes nor endorses, and Exhausted that it will never endorse again.
	HoldsBack, Exhausted bool
	// Life is its incarnation if it has ever had to recover, or else 0. Informed says that it has heard from enough
	// members to go by that.
	Life     brb.Incarnation
	Informed bool
}

// Witnesses returns how many other members a server must hear from.
func Witnesses(committee *identity.Committee) int {
	return min(committee.N()-committee.Quorum()+committee.OneCorrect(), committee.N()-1)
}

// Config is what a machine is made from.
type Config struct {
	Committee *identity.Committee
	Key       *identity.Key
	State     *state.State
	Broadcast *brb.Machine
	// Nonce must differ from one start to the next.
	Nonce identity.Nonce
	// Attempts returns how many attempts at a change of members the server knows to be decided.
	Attempts func() uint64
}

// A Machine is one server's part in its own recovery, and in the others'. It is not safe for concurrent use.
type Machine struct {
	Config
	self  identity.Member
	phase phase
	// origin is the broadcast's own, as of the last [Machine.Update].
	origin brb.Origin
	// lives has the latest that is known of each member. all and later are those encoded, with and without first lives.
	lives      []Life
	all, later []byte

	// Of the other members, heard have reported, and by their last report confirmers know this server's life,
	// released run a version that knows of none, and askers have lost their disks too.
	heard, confirmers, released, askers identity.MemberSet
	testimonies                         []*Testimony
	// pins has, for slots in which an earlier life may have echoed, the only digest that this one may. It is zero
	// if there is none.
	pins map[brb.Slot]protocols.Digest
}

// Load returns the machine whose state is in the storage, which may be empty.
func Load(c Config) *Machine {
	m := &Machine{Config: c, origin: c.Broadcast.Own(), pins: c.State.Pins()}
	m.self = m.origin.Member
	m.lives = make([]Life, c.Committee.N())
	m.testimonies = make([]*Testimony, c.Committee.N())
	hasLived := c.State.Lives(m.restore)
	if hasLived {
		m.encode()
		return m
	}
	if c.State.HoldsRequests() { // It is in data format 2.
		m.phase = recovered
	}
	m.lives[m.self] = signLife(c.Committee, c.Key, brb.Origin{Member: m.self}, c.Nonce)
	m.save()
	return m
}

func (m *Machine) restore(record []byte) (sound bool) {
	if len(record) == 0 || phase(record[0]) > recovered {
		return false
	}
	m.phase = phase(record[0])
	lives, err := ParseLives(m.Committee, record[1:])
	for _, l := range lives {
		m.adopt(l)
	}
	return err == nil
}

// SavedLives returns what [Machine.Lives] did at the last sync.
func SavedLives(view *state.View) (lives []byte) {
	view.Lives(func(record []byte) bool {
		lives = record[min(1, len(record)):]
		return true
	})
	return lives
}

func (m *Machine) adopt(l Life) {
	m.lives[l.Member] = l
	if l.Incarnation > 0 && (l.Member != m.self || m.phase == recovered) {
		m.Broadcast.Fence(l.Origin)
	}
}

func (m *Machine) encode() {
	m.all = nil
	m.later = nil
	for _, l := range m.lives {
		if !l.isNone() {
			m.all = l.appendTo(m.all)
		}
		if l.Incarnation > 0 {
			m.later = l.appendTo(m.later)
		}
	}
}

func (m *Machine) save() {
	m.encode()
	m.State.SaveLives(append([]byte{byte(m.phase)}, m.all...))
}

// Lives returns what goes with this server's progress.
func (m *Machine) Lives() []byte { return m.all }

// LaterLives returns what goes with each of its votes.
func (m *Machine) LaterLives() []byte { return m.later }

// Learn takes the lives that came with a member's frame, and reports whether the frame is from its latest.
func (m *Machine) Learn(from identity.Member, lives []Life) (current bool) {
	var sender brb.Incarnation
	for _, l := range lives {
		if l.Member == from {
			sender = l.Incarnation
		}
		if !m.isNews(l) {
			continue
		}
		if !l.IsSigned(m.Committee) {
			return false
		}
		if l.Member == m.self {
			m.Broadcast.Renounce(l.Incarnation)
			m.Update()
		} else {
			m.adopt(l)
			m.save()
		}
	}
	return m.IsCurrent(brb.Origin{Member: from, Incarnation: sender})
}

// isNews reports whether a life is later than any known of its member; or, if it is this server's, one that it
// does not remember and has not yet put behind it.
func (m *Machine) isNews(l Life) bool {
	known := m.lives[l.Member]
	switch {
	case l.Member != m.self:
		return known.isNone() || l.Incarnation > known.Incarnation
	case l == known || l.Incarnation < known.Incarnation || m.Broadcast.Exhausted():
		return false
	case m.phase == recovered && known.Incarnation > 0:
		// Its witnesses knew of no other life with this incarnation. So that one never recovered, and held back.
		return l.Incarnation > known.Incarnation
	}
	return m.phase != recovering || l.Incarnation >= m.origin.Incarnation
}

// IsCurrent reports whether what a member has said in an incarnation still counts.
func (m *Machine) IsCurrent(o brb.Origin) bool { return o.Incarnation >= m.lives[o.Member].Incarnation }

// OnReport takes what came with a member's progress.
func (m *Machine) OnReport(from identity.Member, lives []Life, progress brb.Progress, asks bool) {
	isCurrent := m.Learn(from, lives)
	if !isCurrent {
		return
	}
	mark := func(set *identity.MemberSet, holds bool) {
		*set = set.Without(from)
		if holds {
			*set = set.With(from)
		}
	}
	mark(&m.heard, true)
	mark(&m.confirmers, m.phase == unconfirmed && m.confirms(lives, progress))
	mark(&m.released, len(lives) == 0)
	mark(&m.askers, asks)
}

// confirms reports whether a member knows this server's life, and no batch of it that this server lacks. The
// release signed no lives, so its batches are all that is left of it.
func (m *Machine) confirms(lives []Life, progress brb.Progress) bool {
	delivered := m.Broadcast.Progress().Cut()
	isForgotten := func(last brb.Slot) bool { return last.Member == m.self && last.Number > delivered[last.Origin] }
	return slices.Contains(lives, m.lives[m.self]) && !slices.ContainsFunc(progress, isForgotten)
}

// Asker returns a member's life, and whether it asks for testimony.
func (m *Machine) Asker(member identity.Member) (_ Life, asks bool) {
	return m.lives[member], m.askers.Has(member) && m.lives[member].Incarnation > 0
}

// Update moves this server on as far as it can.
func (m *Machine) Update() {
	if own := m.Broadcast.Own(); own != m.origin || m.Broadcast.Exhausted() && m.phase != recovering {
		m.origin = own
		clear(m.testimonies)
		m.enter(recovering)
	}
	switch {
	case m.phase == recovered || m.Broadcast.Exhausted():
	case m.phase == unconfirmed:
		if m.confirmers.Len() >= Witnesses(m.Committee) {
			m.enter(recovered)
		}
	case m.lives[m.self].Origin != m.origin:
		if m.Broadcast.CanBroadcast() { // It pauses before it uses an incarnation up.
			m.lives[m.self] = signLife(m.Committee, m.Key, m.origin, m.Nonce)
			m.enter(recovering)
		}
	default:
		witnesses := m.takeInTestimonies()
		if witnesses >= Witnesses(m.Committee) {
			clear(m.testimonies)
			m.enter(recovered)
			m.Broadcast.Fence(m.origin)
		}
	}
}

func (m *Machine) enter(next phase) {
	m.phase = next
	m.save()
	m.Broadcast.Announce()
}

// Status returns how this server stands.
func (m *Machine) Status() Status {
	s := Status{
		Recovered:  m.phase == recovered,
		Recovering: m.phase == recovering,
		HoldsBack:  m.HoldsBack(),
		Exhausted:  m.Broadcast.Exhausted(),
		Life:       m.lives[m.self].Incarnation,
		Informed:   m.phase != unconfirmed || m.heard.Len()+1 >= m.Committee.Quorum(),
	}
	if s.Recovering {
		s.Life = m.origin.Incarnation
	}
	return s
}

// IsAllWell reports whether this server has recovered, and every member has shown it that it knows of lives.
func (m *Machine) IsAllWell() bool {
	return m.phase == recovered && m.heard.With(m.self) == m.Committee.All() && m.released == 0
}

// HoldsBack reports whether this server must neither echo nor endorse, for now.
//
// It does not wait for what may never come: when released members leave too few witnesses, or when more than f
// have lost their disks and would wait for each other. It then serves, and still counts among the f.
func (m *Machine) HoldsBack() bool {
	tooFewWitnesses := m.Committee.N()-1-m.released.Len() < Witnesses(m.Committee)
	tooManyLost := m.askers.Len()+1 > m.Committee.F()
	return m.phase == recovering && !tooFewWitnesses && !tooManyLost && !m.Broadcast.Exhausted()
}
