package brb

import "github.com/bdso-project/bdso/identity"

// Progress returns the last delivered slot of every origin that has one, and
// of each member's latest origin in any case.
func (m *Machine) Progress() Progress {
	var p Progress
	for i := range m.members {
		owner := &m.members[i]
		for _, o := range owner.origins {
			if o.delivered > 0 || o == owner.latest() {
				p = append(p, o.id.At(o.delivered))
			}
		}
	}
	return p
}

// Announce makes the next [Machine.Drain] carry this server's progress.
func (m *Machine) Announce() { m.announce = true }

// A Resend is what one member may have missed.
type Resend struct {
	// Sends are encoded batches.
	Sends   [][]byte
	Echoes  []Vote
	Readies []Vote
}

// OnProgress returns all that this server has said about the next [Window]
// slots that the peer has not delivered. This is what makes up for lost
// messages, with no queue kept for any peer.
func (m *Machine) OnProgress(from identity.Member, theirs Progress) Resend {
	delivered := theirs.Cut()
	var known [identity.MaxMembers]Incarnation
	for _, slot := range theirs {
		known[slot.Member] = max(known[slot.Member], slot.Incarnation)
		if slot.Number > m.deliveredFrom(slot.Origin)+echoWindow {
			m.members[from].aheadUntil = m.now + 2*progressPeriod
		}
	}
	m.members[from].reports = min(m.members[from].reports+1, 2)
	var r Resend
	for i := range m.members {
		for _, o := range m.members[i].origins {
			if o.id.Incarnation > known[i] {
				m.prove(&r, o)
			} else {
				m.resend(&r, o, from, delivered[o.id])
			}
		}
	}
	return r
}

func (m *Machine) deliveredFrom(id Origin) uint64 {
	if origins := m.members[id.Member].origins; int(id.Incarnation) < len(origins) {
		return origins[id.Incarnation].delivered
	}
	return 0
}

// prove sends one signed batch of an origin that the peer has not heard of, as
// until then it drops all votes about it.
func (m *Machine) prove(r *Resend, o *origin) {
	if o.delivered > 0 {
		for _, v := range m.log.Delivered(o.id, 1, 1) {
			r.Sends = append(r.Sends, m.log.Batch(v))
		}
		return
	}
	for number := uint64(1); number <= Window && len(o.instances) > 0; number++ {
		if in := o.instances[number]; in != nil && m.maySend(in) {
			r.Sends = append(r.Sends, in.batch.Bytes)
			return
		}
	}
}

// maySend holds back a batch of this server's own that it has not echoed, since sending it would count as that.
func (m *Machine) maySend(in *instance) bool {
	return in.batch != nil && (in.batch.Slot.Member != m.self || in.echoed != nil && *in.echoed == in.batch.Digest)
}

func (m *Machine) resend(r *Resend, o *origin, to identity.Member, theirs uint64) {
	// A delivered batch counts as this server's READY. Otherwise one server that
	// has delivered and one that is only ready would never add up to f+1.
	if theirs < o.delivered {
		r.Readies = append(r.Readies, m.log.Delivered(o.id, theirs+1, min(o.delivered, theirs+Window))...)
	}
	latest := o == m.members[o.id.Member].latest()
	for number := max(theirs, o.delivered) + 1; number <= theirs+Window && len(o.instances) > 0; number++ {
		in := o.instances[number]
		if in == nil {
			continue
		}
		// An origin is sent its own batches too: that is how it finds out that
		// it has forgotten them.
		if m.maySend(in) && (latest && o.id.Member == m.self || o.id.Member == to) {
			r.Sends = append(r.Sends, in.batch.Bytes)
		}
		if latest && in.echoed != nil {
			r.Echoes = append(r.Echoes, Vote{o.id.At(number), *in.echoed})
		}
		if in.ready != nil {
			r.Readies = append(r.Readies, Vote{o.id.At(number), *in.ready})
		}
	}
}

// Behind reports whether some correct member has lately been well ahead of this
// server.
func (m *Machine) Behind() bool {
	ahead := 0
	for i := range m.members {
		if m.members[i].aheadUntil > m.now {
			ahead++
		}
	}
	return ahead >= m.committee.OneCorrect()
}
