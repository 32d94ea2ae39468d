package brb

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
)

// ownOrigin is the origin that this server sends from.
type ownOrigin struct {
	last Slot
	// abandoned counts the incarnations given up since the start. Each doubles the wait before the
	// next is used, so that two servers started with one key do not use up all that there are.
	abandoned  int
	pauseUntil protocols.Tick
	recalls    []recall
	// fenced is the first incarnation whose batches need recalling.
	fenced Incarnation
	// caughtUp says that it has been in step with the others since it last forgot.
	caughtUp bool
}

// A recall is an undelivered batch that this server signed and then forgot. It may
// yet be delivered, so the server must find out what it endorsed there.
type recall struct {
	batch *Batch
	until protocols.Tick
}

func (m *Machine) recall(b *Batch) {
	if len(m.own.recalls) < Window && b.Slot.Incarnation >= m.own.fenced {
		m.own.recalls = append(m.own.recalls, recall{b, m.now + recallTime})
	}
}

// Recalled retires the batch of a [Task] that recalls it. The caller has saved every
// request that the batch names.
func (m *Machine) Recalled(b *Batch) {
	m.own.recalls = slices.DeleteFunc(m.own.recalls, func(r recall) bool { return r.batch == b })
}

// Recovering reports whether this server may have said things that it does not
// remember. It cannot tell whether its disk was rolled back, so after every start it
// waits until a quorum has had time to show it its own batches, and it has caught up.
func (m *Machine) Recovering() bool {
	heard := 1
	for i := range m.members {
		if m.members[i].reports == 2 {
			heard++
		}
	}
	if heard < m.committee.Quorum() || len(m.own.recalls) > 0 {
		return true
	}
	if !m.own.caughtUp {
		m.own.caughtUp = !m.Behind() && !slices.ContainsFunc(m.members[m.self].origins, func(o *origin) bool {
			next := o.instances[o.delivered+1] // A forgotten batch that others have delivered.
			return next != nil && next.decided && next.echoed == nil
		})
	}
	return !m.own.caughtUp
}

// CanBroadcast reports whether there is room for another batch of this server.
func (m *Machine) CanBroadcast() bool {
	return m.now >= m.own.pauseUntil && m.own.last.Number < m.learn(m.own.last.Origin).delivered+maxInFlight
}

// Own returns the origin that this server sends from.
func (m *Machine) Own() Origin { return m.own.last.Origin }

// Exhausted reports whether this server has given up its last incarnation, and will never broadcast again.
func (m *Machine) Exhausted() bool { return m.own.last.Number == maxNumber }

// Broadcast signs, echoes and sends this server's next batch. The caller has
// checked [Machine.CanBroadcast], and has saved the requests.
func (m *Machine) Broadcast(fresh, seconded []protocols.Digest) {
	m.own.last.Number++
	m.log.SaveOwn(m.own.last)
	b := SignBatch(m.key, m.committee.Domain(), m.own.last, fresh, seconded)
	m.out.Sends = append(m.out.Sends, b)
	m.Echo(b)
}

// InFlight returns the undelivered batches of this server's incarnation.
func (m *Machine) InFlight() []*Batch {
	var batches []*Batch
	o := m.learn(m.own.last.Origin)
	for number := o.delivered + 1; number <= min(m.own.last.Number, o.delivered+Window); number++ {
		if in := o.instances[number]; in != nil && in.batch != nil {
			batches = append(batches, in.batch)
		}
	}
	return batches
}

// checkOwn looks at a batch that bears this server's signature. One that the
// server does not remember proves that its disk was wiped or rolled back. Its
// numbering is then worthless, since an old batch may split the echoes for any
// number that it would use next, so it starts a new incarnation.
func (m *Machine) checkOwn(b *Batch) {
	last := m.own.last
	if b.Slot.Incarnation < last.Incarnation {
		return
	}
	if b.Slot.Incarnation == last.Incarnation && b.Slot.Number <= last.Number {
		if in := m.find(b.Slot); in == nil || in.echoed != nil && *in.echoed == b.Digest {
			return
		}
	}
	m.Renounce(b.Slot.Incarnation)
}

// Renounce gives up this server's incarnation, and all others up to the one given.
func (m *Machine) Renounce(last Incarnation) {
	if m.Exhausted() {
		return
	}
	last = max(last, m.own.last.Incarnation)
	m.own.last = Origin{Member: m.self, Incarnation: last + 1}.At(0)
	if last+1 == MaxIncarnations {
		m.own.last = Origin{Member: m.self, Incarnation: last}.At(maxNumber)
	}
	m.learn(m.own.last.Origin)
	m.log.SaveOwn(m.own.last)
	m.own.pauseUntil = m.now + 1<<min(m.own.abandoned, 40)
	m.own.abandoned++
	m.own.caughtUp = false
	m.out.Reborn = true
	m.announce = true
}
