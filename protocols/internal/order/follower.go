package order

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// The follower fetches the decisions that this server has missed. Each has its certificate, so one
// member's word is enough.
type follower struct {
	// behind counts the ticks at this height in which some member was past it.
	behind protocols.Tick
	// catchingUp says that the last decision was fetched, so the next is not waited for.
	catchingUp bool
}

// A source is a member as one that this server fetches from.
type source struct {
	// spent is how long its answers have taken since this server was last in step.
	spent protocols.Tick
	// asked is the height of the open pull, or 0. Nothing has arrived for waited, and it is lost at timeout.
	asked           tendermint.Height
	waited, timeout protocols.Tick
}

// A fetcher is a member as one that fetches from this server. Only its latest pull waits, and it gets
// one answer a tick, so it can take no more than a part of this server's time.
type fetcher struct {
	wants  tendermint.Height
	served bool
}

// ahead returns the members that say that they have stored more.
func (m *Machine) ahead() (members identity.MemberSet) {
	for member := range m.others.Members() {
		if m.peers[member].stored > m.chain.height {
			members = members.With(member)
		}
	}
	return members
}

// vouchedHeight returns a height that some correct member has reached.
func (m *Machine) vouchedHeight() tendermint.Height {
	heights := make([]tendermint.Height, len(m.peers))
	for i := range m.peers {
		heights[i] = m.peers[i].stored
	}
	slices.Sort(heights)
	return heights[len(heights)-m.committee.OneCorrect()]
}

func (m *Machine) tickFollower() {
	inStep := m.ahead() == 0
	if inStep {
		m.follower = follower{}
	} else {
		m.follower.behind++
	}
	for member := range m.others.Members() {
		p := &m.peers[member]
		p.served = false
		switch {
		case inStep:
			p.source = source{}
		case p.asked > 0 && m.link.Arriving.Has(member):
			p.spent++
		case p.asked > 0 && p.waited < p.timeout:
			p.waited++
			p.spent++
		case p.asked > 0:
			p.asked = 0
			p.timeout = min(2*p.timeout, maxPullTimeout)
			p.stored = 0 // Until it reports again, which one that has stopped never will.
		}
	}
}

// pull asks, of the members that are ahead, the one that has taken up the least time. So a liar that
// stalls or drips gets little more of it than each correct member does.
func (m *Machine) pull() {
	ahead := m.ahead()
	if ahead == 0 || !m.hold.LetsOrder(uint64(m.chain.height)+1) {
		return
	}
	var best *peer
	var bestMember identity.Member
	for member := range ahead.Members() {
		if p := &m.peers[member]; p.asked == 0 && (best == nil || p.spent < best.spent) {
			best = p
			bestMember = member
		}
	}
	if best == nil || !m.worthPulling(best) {
		return
	}
	for member := range ahead.Members() {
		if p := &m.peers[member]; p.asked > 0 && p.spent <= best.spent+pullGrace+m.link.AllowanceFor(member) {
			return
		}
	}
	best.asked = m.chain.height + 1
	best.waited = 0
	best.timeout = max(best.timeout, minPullTimeout)
	best.spent++
	first := uint64(best.asked)
	if best.smartBFT {
		relay := &pb.Relay{Of: &pb.Relay_Pull{Pull: first}}
		m.out.Frames = append(m.out.Frames, Frame{bestMember.Set(), SmartBFT, pb.Marshal(relay)})
		return
	}
	m.send(bestMember.Set(), Bulk, &votingpb.Frame{Of: &votingpb.Frame_Pull{Pull: first}})
}

// worthPulling is false while the votes that would decide the next height are likely on their way.
func (m *Machine) worthPulling(from *peer) bool {
	return from.smartBFT || m.follower.catchingUp || m.follower.behind >= pullAfter ||
		m.vouchedHeight() > m.chain.height+farBehind
}

// onDecisions takes an answer, however late. It ends the open pull if it has that height, even if
// votes have brought it meanwhile. Any other leaves the pull open until it is lost, or a liar would be
// asked in a tight loop.
func (m *Machine) onDecisions(from identity.Member, decisions []decision) {
	for _, d := range decisions {
		decided := m.decide(d)
		if decided {
			m.follower.catchingUp = true
		}
	}
	p := &m.peers[from]
	answered := slices.ContainsFunc(decisions, func(d decision) bool { return d.Height == p.asked })
	if !answered || p.asked > m.chain.height {
		return
	}
	p.asked = 0
	p.timeout = min(2*p.waited, maxPullTimeout)
	// A liar that has kept quiet so far must not save up time to waste all at once.
	for i := range m.peers {
		m.peers[i].spent = max(m.peers[i].spent, p.spent-pullGrace)
	}
}

// serve answers a member's pull.
func (m *Machine) serve(member identity.Member) {
	p := &m.peers[member]
	if p.wants == 0 || p.served || p.wants <= baseOf(m.committee) { // Every member has the earlier epochs.
		return
	}
	answer := m.chain.decisionsFrom(p.wants, m.chain.height)
	p.fetcher = fetcher{served: true}
	m.send(member.Set(), Bulk, &votingpb.Frame{Of: &votingpb.Frame_Decisions{Decisions: answer}})
}

// decisionsFrom returns an answer to a pull.
func (a *archive) decisionsFrom(first, stored tendermint.Height) *votingpb.Decisions {
	answer := new(votingpb.Decisions)
	var bytes, records int
	last := min(stored, first+maxPulled-1)
	for height := first; height <= last && bytes < pulledBytes && records < maxValueRecords; height++ {
		d, count := a.decisionAt(height)
		records += count
		answer.Decisions = append(answer.Decisions, d)
		bytes += proto.Size(d)
	}
	return answer
}
