package replica

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A supplier is a member as a source of batches and requests. It has at most
// one Want to answer.
type supplier struct {
	// lapsed is the last ask that was given up. Its answer is still of use.
	asked, lapsed *ask
	nextID        uint64
	doublings     int
	// slowUntil ranks the suppliers. A slow or failed answer pushes it into the
	// future, and a member is asked only if no other holder ranks clearly better.
	// So a liar can hold up a fetch once, but not again and again.
	slowUntil protocols.Tick
	// restUntil keeps a member that had nothing from being asked in a tight loop.
	restUntil protocols.Tick
}

type ask struct {
	id uint64
	at protocols.Tick
	// silent counts the ticks in which nothing was arriving from the member.
	silent   protocols.Tick
	batches  []brb.Vote
	requests []protocols.Digest
	reasons  map[protocols.Digest]reason
}

// A reason is the batch for whose sake a request is fetched.
type reason struct {
	job    *job
	member identity.Member
	// owed says that this server must hold what the batch names, and fresh that its member offers to pay.
	owed, fresh bool
}

// slowFactor is how many ticks a member is passed over for each tick that its
// last answer took.
const slowFactor = 8

// await counts a tick in which nothing was arriving.
func (s *supplier) await(now protocols.Tick) {
	if s.asked == nil {
		return
	}
	s.asked.silent++
	if s.asked.silent >= fetchTimeout<<s.doublings {
		s.giveUp(now)
		s.doublings = min(s.doublings+1, maxDoublings)
	}
}

func (s *supplier) giveUp(now protocols.Tick) {
	if s.asked != nil {
		s.lapsed = s.asked
		s.asked = nil
		s.slowUntil = now + fetchPenalty
	}
}

func (s *supplier) slowness(now protocols.Tick) protocols.Tick {
	slowness := max(s.slowUntil-now, 0)
	if s.asked != nil {
		slowness = max(slowness, slowFactor*(now-s.asked.at))
	}
	return slowness
}

// fetch asks idle members for what the tasks lack, the most urgent first.
func (r *Replica) fetch() {
	tasks := slices.DeleteFunc(r.gathering.tasks, func(t brb.Task) bool { return !r.worthFetching(t) })
	if len(tasks) == 0 {
		return
	}
	slices.SortStableFunc(tasks, func(a, b brb.Task) int { return a.Depth - b.Depth })
	// Members take turns at being asked first, starting from a different one on
	// each server.
	for i := range r.peers {
		member := identity.Member((i + int(r.self) + int(r.now)) % len(r.peers))
		if p := &r.peers[member]; member != r.self && p.asked == nil && r.now >= p.restUntil {
			r.ask(member, tasks)
		}
	}
}

func (r *Replica) worthFetching(t brb.Task) bool {
	return !r.complete(t) && (t.Decided || t.Recall || r.now >= r.gathering.jobs[t.Digest].fetchAt)
}

func (r *Replica) ask(member identity.Member, tasks []brb.Task) {
	a := &ask{at: r.now, reasons: map[protocols.Digest]reason{}}
	r.peers[member].asked = a
	for _, t := range tasks {
		if !r.bestHolder(member, t.Holders) {
			continue
		}
		if t.Batch == nil {
			if len(a.batches) < maxWanted && !r.awaited(t.Digest) {
				a.batches = append(a.batches, t.Vote)
				a.reasons[t.Digest] = reason{}
			}
			continue
		}
		j := r.gathering.jobs[t.Digest]
		for _, w := range j.missing {
			if len(a.requests) == maxWanted {
				break
			}
			if r.gathering.lacks(w.digest) && !r.awaited(w.digest) {
				a.requests = append(a.requests, w.digest)
				a.reasons[w.digest] = reason{job: j, member: t.Slot.Member, owed: t.Decided || t.Recall, fresh: w.fresh}
			}
		}
	}
	p := &r.peers[member]
	if len(a.reasons) == 0 {
		p.asked = nil
		return
	}
	if r.repeats(a) {
		// An answer has only the first things asked for. If both come, they then meet in the middle.
		slices.Reverse(a.requests)
	}
	p.nextID++
	a.id = p.nextID
	r.send(member.Set(), Want, pb.Marshal(&pb.Want{
		Id: a.id, Batches: votesProto(a.batches), Requests: protocols.JoinHashes(a.requests),
	}))
}

// repeats reports whether an ask begins as another does that is open.
func (r *Replica) repeats(a *ask) bool {
	return len(a.requests) > 0 && slices.ContainsFunc(r.peers, func(p peer) bool {
		return p.asked != nil && p.asked != a && len(p.asked.requests) > 0 && p.asked.requests[0] == a.requests[0]
	})
}

func (r *Replica) bestHolder(member identity.Member, holders identity.MemberSet) bool {
	if !holders.Has(member) {
		return false
	}
	own := r.peers[member].slowness(r.now)
	for other := range holders.Members() {
		if r.peers[other].slowness(r.now)+slowFactor < own {
			return false
		}
	}
	return true
}

// awaited reports whether some member has lately been asked for a thing, and can
// be expected to send it. One that failed last time holds up nobody else.
func (r *Replica) awaited(digest protocols.Digest) bool {
	for i := range r.peers {
		p := &r.peers[i]
		a := p.asked
		if a == nil {
			continue
		}
		isRecent := r.now-a.at < fetchPatience+r.link.AllowanceFor(identity.Member(i))
		hasFailed := p.slowUntil >= r.now+fetchPenalty/2+slowFactor*r.link.Allowance()
		if a.id == 0 || isRecent && !hasFailed {
			if _, asked := a.reasons[digest]; asked {
				return true
			}
		}
	}
	return false
}

// onSupply takes the answer to a Want. Whatever was not asked for is dropped.
func (r *Replica) onSupply(from identity.Member, m *Message) {
	if m.id == 0 && len(m.requests) > 0 { // It answers a question about a firm append.
		r.firm.OnRival(m.requests[0])
		return
	}
	p := &r.peers[from]
	if late := p.lapsed; late != nil && late.id == m.id {
		p.lapsed = nil
		r.takeAnswer(late, m)
		return
	}
	a := p.asked
	if a == nil || a.id != m.id {
		return
	}
	p.asked = nil
	p.slowUntil = r.now + slowFactor*(r.now-a.at)
	if r.now-a.at < fetchTimeout/4 && m.full {
		p.doublings = 0
	}
	r.takeAnswer(a, m)
	if !a.answeredBy(m) {
		p.slowUntil = r.now + fetchPenalty
		p.restUntil = r.now + fetchDelay
	}
}

func (r *Replica) takeAnswer(a *ask, m *Message) {
	for _, b := range m.batches {
		if _, asked := a.reasons[b.Digest]; asked {
			r.broadcast.OnSend(b)
			r.recovery.OnBatch(b)
		}
	}
	for _, request := range m.requests {
		why := a.reasons[request.Digest]
		if why.job != nil && r.gathering.lacks(request.Digest) {
			r.takeSupplied(request, why)
		}
	}
}

// takeSupplied holds a request, and charges the member whose batch names it if that is against this server's rules.
// If the member has no room, the batch must wait.
//
// A decided batch is not charged for: those that echoed it have done so, and a server that was away for long would
// otherwise charge at once what they have charged over time.
func (r *Replica) takeSupplied(request *protocols.Request, why reason) {
	j := why.job
	room := 0
	switch {
	case why.fresh:
		room = r.budgets.Member
	case r.now-j.since >= secondedPatience: // The other half is for what the member knows that it pays for.
		room = r.budgets.Member / 2
	}
	switch {
	case why.owed || r.gathering.lacking[request.Digest].allowers.Len() >= r.committee.OneCorrect():
		r.hold(request)
	case r.allows(request):
		r.pool.Allow(r.hold(request))
	case r.pool.Debt(why.member)+request.Cost() <= room:
		r.pool.Sponsor(r.hold(request), why.member)
	case j.fetchAt <= r.now:
		j.fetchAt = r.now + refetchPause
		for _, w := range j.missing {
			r.questions = append(r.questions, w.digest)
		}
	}
}

// answeredBy reports whether a Supply has all that was asked for, or the first
// of it and no room for more.
func (a *ask) answeredBy(m *Message) bool {
	if len(m.batches) > len(a.batches) || len(m.requests) > len(a.requests) ||
		len(m.requests) > 0 && len(m.batches) < len(a.batches) {
		return false
	}
	for i, b := range m.batches {
		if b.Digest != a.batches[i].Digest {
			return false
		}
	}
	for i, request := range m.requests {
		if request.Digest != a.requests[i] {
			return false
		}
	}
	supplied := len(m.batches) + len(m.requests)
	return supplied == len(a.reasons) || supplied > 0 && m.full
}
