package order

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
)

// A server holds the leader to account for one group of requests at a time: those that it watches.
// If they are slow to be decided, it sends them to every member as overdue. Each member keeps the
// latest such group from each other, outside its pool, and a leader proposes those first.
//
// So a correct leader always has room for what it is judged by, and no client can depose it. And
// whatever waits at one correct server comes to wait at all, which the voting needs.
type overdue struct {
	// groups is indexed by member. This server's own place has the watched requests.
	groups [][]Admitted
	// turn is the member whose group was watched last, or this server for its pool.
	turn  identity.Member
	watch watch
}

// A watch is how the present leader has treated the watched requests.
type watch struct {
	age protocols.Tick
	// firstSent is the age at which they were first sent, or 0. They are next sent at sendAt.
	firstSent, sendAt protocols.Tick
	// passed counts the heights that left some out, and ignored those that did so after leaderGrace.
	passed, ignored int
}

func (m *Machine) watched() []Admitted { return m.overdue.groups[m.self] }

// chooseWatched takes the pool and the other members' groups in turn. If it always preferred its
// pool, a leader could ignore a request that only one server has, and be suspected by that one alone.
func (m *Machine) chooseWatched() {
	o := &m.overdue
	o.watch = watch{}
	for range m.committee.N() {
		o.turn = m.memberAfter(o.turn, 1)
		source := slices.Values(o.groups[o.turn])
		if o.turn == m.self {
			source = m.pool.allReady()
		}
		s := newSelection()
		s.takeAll(source, halfValue)
		if len(s.requests) > 0 {
			o.groups[m.self] = s.requests
			return
		}
	}
}

func (m *Machine) tickOverdue() {
	if len(m.watched()) == 0 {
		m.chooseWatched()
	}
	if len(m.watched()) == 0 {
		return
	}
	w := &m.overdue.watch
	w.age++
	if w.age < w.sendAt || !m.watchedAreOverdue() {
		return
	}
	if w.firstSent == 0 {
		w.firstSent = w.age
	}
	w.sendAt = w.age + min(max(w.age-w.firstSent, minResend), maxResend)
	m.sendWatched(m.others)
}

// watchedAreOverdue is false under mere load, when sending them again would only add to it.
func (m *Machine) watchedAreOverdue() bool {
	const usualHeights = 2 // The one that was under way, and the next.
	w := m.overdue.watch
	unproposed := m.waited >= overdueAfter && !m.voting.HasProposal()
	passedOver := w.age >= overdueAfter && w.passed > usualHeights
	return unproposed || passedOver || m.waited >= second
}

func (m *Machine) sendWatched(to identity.MemberSet) {
	m.send(to, Bulk, &votingpb.Frame{Of: &votingpb.Frame_Overdue{Overdue: encodeRequests(m.watched())}})
}

func (m *Machine) onOverdue(from identity.Member, requests []Admitted) {
	applied := func(r Admitted) bool { return m.applied(r.Request) }
	m.overdue.groups[from] = slices.DeleteFunc(slices.Clone(requests), applied)
}

// takeOverdue begins a value with the groups. Each comes first once in n heights, and then fits
// whole. Half of the value is left for the pool, or a liar's groups could crowd that out.
func (m *Machine) takeOverdue(s *selection) {
	first := identity.Member(uint64(m.chain.height) % uint64(m.committee.N()))
	for i := range m.committee.N() {
		s.takeAll(slices.Values(m.overdue.groups[m.memberAfter(first, i)]), halfValue)
	}
}

// distrustsLeader reports whether the leader has ignored the watched requests for longer than a
// correct one could have: the heights that were under way, and n more.
func (m *Machine) distrustsLeader() bool {
	return m.overdue.watch.ignored >= m.committee.N()+2 && m.chain.leader != m.self
}

// decided strikes a value's requests off every group.
func (o *overdue) decided(self identity.Member, requests []*protocols.Request, newLeader bool) {
	if slices.ContainsFunc(o.groups, func(group []Admitted) bool { return len(group) > 0 }) {
		done := make(map[protocols.Digest]bool, len(requests))
		for _, r := range requests {
			done[r.Digest] = true
		}
		for i, group := range o.groups {
			o.groups[i] = slices.DeleteFunc(group, func(r Admitted) bool { return done[r.Request.Digest] })
		}
	}
	w := &o.watch
	if newLeader || len(o.groups[self]) == 0 {
		*w = watch{}
		return
	}
	w.passed++
	if w.firstSent > 0 && w.age-w.firstSent >= leaderGrace {
		w.ignored++
	}
}
