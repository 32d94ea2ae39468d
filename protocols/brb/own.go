package brb

import "github.com/bdso-project/bdso/protocols"

// ownOrigin is the origin that this server sends from.
type ownOrigin struct {
	last Slot
	// exhausted says that no incarnation is left.
	exhausted bool
	// abandoned counts the incarnations given up since the start after sending
	// from them. Each doubles the wait before the next is used, so that two
	// servers started with one key do not use up all that there are.
	abandoned  int
	pauseUntil protocols.Tick
}

// CanBroadcast reports whether there is room for another batch of this server.
func (m *Machine) CanBroadcast() bool {
	return !m.own.exhausted && m.now >= m.own.pauseUntil &&
		m.own.last.Number < m.learn(m.own.last.Origin).delivered+maxInFlight
}

// Broadcast signs, echoes and sends this server's next batch. The caller has
// checked [Machine.CanBroadcast], and has saved the requests.
func (m *Machine) Broadcast(fresh, seconded []protocols.Digest) {
	m.own.last.Number++
	m.log.SaveOwn(m.own.last)
	b := SignBatch(m.key, m.committee.ID(), m.own.last, fresh, seconded)
	m.out.Sends = append(m.out.Sends, b)
	m.Echo(b)
}

// InFlight returns the undelivered batches of this server's incarnation.
func (m *Machine) InFlight() []*Batch {
	var batches []*Batch
	o := m.learn(m.own.last.Origin)
	for number := o.delivered + 1; number <= m.own.last.Number; number++ {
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
	if b.Slot.Incarnation+1 == MaxIncarnations {
		m.own.exhausted = true
		return
	}
	if last.Number > 0 {
		m.own.pauseUntil = m.now + 1<<min(m.own.abandoned, 40)
		m.own.abandoned++
	}
	m.own.last = Origin{Member: m.self, Incarnation: b.Slot.Incarnation + 1}.At(0)
	m.learn(m.own.last.Origin)
	m.log.SaveOwn(m.own.last)
	m.out.Reborn, m.announce = true, true
}
