package brb

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// OnSend takes a signed batch. It does not matter which member passed it on.
func (m *Machine) OnSend(b *Batch) {
	if b.Slot.Member == m.self {
		m.checkOwn(b)
	}
	owner := &m.members[b.Slot.Member]
	if b.Slot.Incarnation > owner.latest().id.Incarnation && b.Slot.Number <= Window {
		m.learn(b.Slot.Origin)
	}
	in := m.find(b.Slot)
	if in == nil {
		return
	}
	if in.batch != nil && in.batch.Digest != b.Digest && !in.conflict {
		in.conflict = true
		m.out.Conflicts = append(m.out.Conflicts, b.Slot)
		m.out.Equivocations = append(m.out.Equivocations, Equivocation{in.batch, b})
	}
	switch {
	case in.decided:
		if b.Digest == *in.ready {
			in.batch = b
		}
	case in.batch == nil && b.Slot.Origin == owner.latest().id:
		in.batch = b
	case b.Slot.Member == m.self && !in.recalled && (in.batch == nil || in.batch.Digest != b.Digest):
		in.recalled = true
		m.recall(b)
	}
}

// Echo votes for the batch of a [Task] that is not decided. The caller has
// saved every request that the batch names.
func (m *Machine) Echo(b *Batch) {
	in := m.find(b.Slot)
	if in == nil || in.echoed != nil {
		return
	}
	in.batch = b
	in.echoed = &b.Digest
	m.log.SaveEcho(b)
	if b.Slot.Member != m.self { // Its SEND counts as a member's ECHO.
		m.out.Echoes = append(m.out.Echoes, b.Vote())
	}
	m.OnEcho(m.self, b.Vote())
}

// OnEcho counts a member's ECHO. Two groups of Q share a correct member, which
// echoes once, so at most one batch of a slot gathers Q.
func (m *Machine) OnEcho(from identity.Member, v Vote) {
	in := m.find(v.Slot)
	if in == nil {
		return
	}
	count := in.echoes.add(from, v.Digest)
	if count >= m.committee.Quorum() {
		m.sendReady(in, v)
	}
}

// OnReady counts a member's READY. Among f+1 is a correct one, so this server
// may join them. Among 2f+1 are f+1 correct ones, so every correct server will.
func (m *Machine) OnReady(from identity.Member, v Vote) {
	in := m.find(v.Slot)
	if in == nil {
		return
	}
	count := in.readies.add(from, v.Digest)
	if count >= m.committee.OneCorrect() {
		m.sendReady(in, v)
	}
	if count >= m.committee.MostlyCorrect() && *in.ready == v.Digest {
		in.decided = true
	}
}

func (m *Machine) sendReady(in *instance, v Vote) {
	if in.ready != nil {
		return
	}
	in.ready = &v.Digest
	m.log.SaveReady(v)
	m.out.Readies = append(m.out.Readies, v)
	m.OnReady(m.self, v)
}

// Deliver retires the batch of a [Task] that is decided and next in its
// origin's order. The caller has saved every request that the batch names.
func (m *Machine) Deliver(b *Batch) {
	o := m.learn(b.Slot.Origin)
	in := o.instances[b.Slot.Number]
	m.log.SaveDelivered(b, in.echoed != nil && *in.echoed == b.Digest)
	delete(o.instances, b.Slot.Number)
	o.delivered = b.Slot.Number
	if o.delivered >= o.announced+Window/2 {
		m.announce = true // In catch-up, this asks for the next stretch.
	}
}

// A tally counts one kind of vote in one slot: the first from each member.
type tally struct {
	voted   identity.MemberSet
	choices []choice
}

type choice struct {
	digest protocols.Digest
	voters identity.MemberSet
}

// add returns how many members have voted for the digest, or 0 if this member
// has voted before.
func (t *tally) add(from identity.Member, digest protocols.Digest) int {
	if t.voted.Has(from) {
		return 0
	}
	t.voted = t.voted.With(from)
	for i := range t.choices {
		if c := &t.choices[i]; c.digest == digest {
			c.voters = c.voters.With(from)
			return c.voters.Len()
		}
	}
	t.choices = append(t.choices, choice{digest, from.Set()})
	return 1
}

// remove takes a member's vote back, so that it can vote again.
func (t *tally) remove(member identity.Member) {
	t.voted = t.voted.Without(member)
	for i := range t.choices {
		t.choices[i].voters = t.choices[i].voters.Without(member)
	}
	t.choices = slices.DeleteFunc(t.choices, func(c choice) bool { return c.voters == 0 })
}

func (t *tally) voters(digest protocols.Digest) identity.MemberSet {
	for _, c := range t.choices {
		if c.digest == digest {
			return c.voters
		}
	}
	return 0
}
