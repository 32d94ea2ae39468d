// Package brb is Bracha's reliable broadcast, as a pure state machine that runs
// one broadcast for each slot of each origin.
//
// Messages and ticks go in, and what to send comes out of [Machine.Drain]. What
// must survive a crash goes to the [Log]. The caller makes the log durable
// before it sends anything.
package brb

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Log keeps what a server has signed, voted for and delivered.
type Log interface {
	// SaveOwn keeps the last slot that this server has filled.
	SaveOwn(Slot)
	// SaveEcho keeps a batch that this server echoes.
	SaveEcho(*Batch)
	// SaveReady keeps this server's READY.
	SaveReady(Vote)
	// SaveDelivered keeps the next batch of its origin.
	SaveDelivered(b *Batch, echoed bool)
	// Delivered returns the votes for an origin's delivered slots first to last.
	Delivered(origin Origin, first, last uint64) []Vote
	// Batch returns the bytes of a kept batch, or nil.
	Batch(Vote) []byte
}

// Saved is what a restarted server reads back from its log.
type Saved struct {
	Own      Slot
	Progress Progress
	// Echoed and Ready cover the slots that are not delivered.
	Echoed []*Batch
	Ready  []Vote
}

// Output is what to send to all other members.
type Output struct {
	Sends   []*Batch
	Echoes  []Vote
	Readies []Vote
	// Progress is nil unless it is time to announce it.
	Progress Progress
	// Conflicts lists slots whose origin has signed two different batches.
	Conflicts []Slot
	// Equivocations has those batches.
	Equivocations []Equivocation
	// Reborn says that this server has started a new incarnation. Its own
	// undelivered batches may never be delivered.
	Reborn bool
}

// A Machine is one server's part in all broadcasts.
type Machine struct {
	committee *identity.Committee
	key       *identity.Key
	self      identity.Member
	log       Log
	now       protocols.Tick
	members   []member
	own       ownOrigin
	announce  bool
	out       Output
}

type member struct {
	// origins holds every incarnation up to the latest that is proven.
	origins []*origin
	// echoing is the incarnation that gets this server's echoes.
	echoing    Incarnation
	pauseUntil protocols.Tick
	// aheadUntil is how long to go on believing that the member is well ahead
	// of this server.
	aheadUntil protocols.Tick
	// reports counts the times that it has told its progress, up to two.
	reports int
}

func (m *member) latest() *origin { return m.origins[len(m.origins)-1] }

type origin struct {
	id        Origin
	delivered uint64
	// announced is what delivered was when progress was last announced.
	announced uint64
	instances map[uint64]*instance
}

// An instance is the broadcast for one undelivered slot.
type instance struct {
	// batch is the first that was seen, or else the one decided on.
	batch    *Batch
	echoed   *protocols.Digest
	ready    *protocols.Digest
	decided  bool
	conflict bool
	recalled bool
	echoes   tally
	readies  tally
}

// New returns the machine of the member that holds key. A new server passes
// the zero Saved.
func New(committee *identity.Committee, key *identity.Key, self identity.Member, log Log, saved Saved) *Machine {
	m := &Machine{
		committee: committee, key: key, self: self, log: log, members: make([]member, committee.N()), announce: true,
	}
	for id := range committee.All().Members() {
		m.learn(Origin{Member: id})
	}
	m.own.last = saved.Own
	m.own.last.Member = self
	m.learn(m.own.last.Origin)
	for _, slot := range saved.Progress {
		m.learn(slot.Origin).delivered = slot.Number
	}
	for _, v := range saved.Ready {
		if in := m.learn(v.Slot.Origin).instance(v.Slot.Number); in != nil {
			in.ready = &v.Digest
			m.OnReady(self, v)
		}
	}
	for _, b := range saved.Echoed {
		if in := m.learn(b.Slot.Origin).instance(b.Slot.Number); in != nil {
			in.batch = b
			in.echoed = &b.Digest
			m.OnEcho(self, b.Vote())
		}
	}
	return m
}

// learn takes note of an origin that is proven to exist.
func (m *Machine) learn(id Origin) *origin {
	owner := &m.members[id.Member]
	for len(owner.origins) <= int(id.Incarnation) {
		if len(owner.origins) > 0 {
			owner.latest().dropUnechoed()
		}
		next := Origin{Member: id.Member, Incarnation: Incarnation(len(owner.origins))}
		owner.origins = append(owner.origins, &origin{id: next, instances: map[uint64]*instance{}})
	}
	return owner.origins[id.Incarnation]
}

// dropUnechoed frees the batches that will get no echo now that their member
// has moved on. Any that is decided after all can be fetched.
func (o *origin) dropUnechoed() {
	for _, in := range o.instances {
		if in.echoed == nil && !in.decided {
			in.batch = nil
		}
	}
}

// find returns the instance for a slot, or nil if the slot is delivered, past
// the window or of an unproven origin. What is dropped for the last two reasons
// comes again through [Machine.OnProgress].
func (m *Machine) find(slot Slot) *instance {
	origins := m.members[slot.Member].origins
	if int(slot.Incarnation) >= len(origins) {
		return nil
	}
	return origins[slot.Incarnation].instance(slot.Number)
}

func (o *origin) instance(number uint64) *instance {
	if number <= o.delivered || number > o.delivered+Window {
		return nil
	}
	if o.instances[number] == nil {
		o.instances[number] = &instance{}
	}
	return o.instances[number]
}

// Tick advances time.
func (m *Machine) Tick() {
	m.now++
	m.own.recalls = slices.DeleteFunc(m.own.recalls, func(r recall) bool { return m.now >= r.until })
	if m.now%progressPeriod == 0 {
		m.announce = true
	}
}

// Drain returns what has built up since it was last called.
func (m *Machine) Drain() Output {
	if m.announce {
		m.announce = false
		m.out.Progress = m.Progress()
		for _, slot := range m.out.Progress {
			m.learn(slot.Origin).announced = slot.Number
		}
	}
	out := m.out
	m.out = Output{}
	return out
}
