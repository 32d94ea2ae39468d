package sim

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A dynasty is one cluster through all its epochs, each of which is a [cluster].
type dynasty struct {
	*world
	first *cluster
	hosts []*host
	// rules are every host's.
	rules *rules
	// severed[a] is the hosts that a's frames do not reach, by their indexes.
	severed [identity.MaxMembers]identity.MemberSet
	// crashes is the chance of one at each step of a change.
	crashes float64
	// hasStragglers says that frames from the last storm may come seconds late.
	hasStragglers bool
	// For secrecy after each change, no old member hears of it unless it is a new one or decides it itself.
	secrecy, secretUntil time.Duration
	// moved, if it is set, is called when a change takes a step.
	moved func()

	// orders saves checking a query's signatures each time that it is sent again.
	orders map[string]*instruction
	// applying counts the drivers that are running.
	applying int
	history  changeHistory
}

// An instruction is a driver's query, as it was sent and as a server takes it.
type instruction struct {
	replica.ChangeOrder
	query *pb.ChangeQuery
}

// changeHistory is what sound members have voted and decided in attempts.
type changeHistory struct {
	cast    map[changeBallot]string
	decided map[attempt]string
	// calledOff counts the attempts of each starter with each plan.
	calledOff map[string]int
}

type attempt struct {
	epoch  identity.Epoch
	number uint64
}

type changeBallot struct {
	ballot
	by *server
}

// newDynasty returns n hosts that have not started.
func (w *world) newDynasty(n int) *dynasty {
	d := &dynasty{world: w, first: w.newCluster(n), rules: &rules{}, orders: map[string]*instruction{}}
	d.history = changeHistory{map[changeBallot]string{}, map[attempt]string{}, map[string]int{}}
	d.first.sets.fickle = true // What only one server has accepted is void after a change.
	d.first.sets.name("s")
	for _, s := range d.first.servers {
		d.newHost(s.key)
	}
	d.seat(d.first)
	return d
}

func (d *dynasty) latest() *cluster { return d.first.latest() }

func (d *dynasty) newHost(key *identity.Key) *host {
	h := &host{dynasty: d, index: len(d.hosts), key: key, main: newTable(), ordered: newTable(), known: d.latest()}
	h.coordinators = deal.NewCoordinators(nil, nil)
	d.hosts = append(d.hosts, h)
	return h
}

func (d *dynasty) hostOf(key identity.PublicKey) *host {
	return d.hosts[slices.IndexFunc(d.hosts, func(h *host) bool { return h.key.Public() == key })]
}

func (d *dynasty) start() *dynasty {
	for _, h := range d.hosts {
		h.start()
	}
	return d
}

// seat gives each of an epoch's servers its host.
func (d *dynasty) seat(c *cluster) {
	for _, s := range c.servers {
		s.host = d.hostOf(s.key.Public())
		s.rules = d.rules
		s.clock = d.trueTime
		s.host.bringFault(s)
	}
}

func (h *host) bringFault(s *server) {
	s.amnesic = h.fault == unreliable
	s.retired = h.dead
	if h.fault == lying {
		s.lie(h.mode)
	}
}

// setFault must come before the host starts.
func (h *host) setFault(f fault, mode liar.Mode, t tricks) {
	h.notef("%v has fault %d %s %b", h, f, mode, t)
	h.fault, h.mode, h.tricks = f, mode, t
	if s := h.seatIn(h.known); s != nil {
		h.bringFault(s)
	}
}

func (c *cluster) hosts() (hosts []*host) {
	for _, s := range c.servers {
		hosts = append(hosts, s.host)
	}
	return hosts
}

func (h *host) reaches(other *host) bool {
	return !h.severed[h.index].Has(identity.Member(other.index))
}

// sever cuts a group of hosts off from the rest, in both directions. The empty group mends every link.
func (d *dynasty) sever(group identity.MemberSet) {
	d.notef("partition of hosts %b", group)
	for i := range d.severed {
		d.severed[i] = group
		if group.Has(identity.Member(i)) {
			d.severed[i] = ^group
		}
	}
	for c := d.first; c != nil; c = c.next {
		d.severIn(c)
	}
}

func (d *dynasty) severIn(c *cluster) {
	drop := c.drop
	c.reconnect()
	c.drop = drop
	for _, from := range c.servers {
		for _, to := range c.servers {
			if !from.host.reaches(to.host) {
				c.cut[from.id] = c.cut[from.id].With(to.id)
			}
		}
	}
}

// crown returns the epoch that some server has seen decided. Its proof goes through the real codec.
func (d *dynasty) crown(successor *identity.Committee) *cluster {
	old := d.first
	for old.committee.Epoch()+1 < successor.Epoch() {
		old = old.next
	}
	if old.next != nil {
		isSame := old.next.committee.Domain() == successor.Domain()
		d.expect(isSame, "one successor: epoch %d has two", old.committee.Epoch())
		return old.next
	}
	committee, err := replica.DecodeLineage(replica.EncodeLineage(successor))
	d.expect(err == nil && committee.Domain() == successor.Domain(), "the proof of an epoch fails: %v", err)
	d.notef("epoch %d is decided: %v", committee.Epoch(), lineage.SuccessionOf(committee).GetCut())
	keys := map[identity.PublicKey]*identity.Key{}
	for _, h := range d.hosts {
		keys[h.key.Public()] = h.key
	}
	c := d.clusterOf(committee, keys)
	c.budgets, c.sets, c.owners, c.facts = old.budgets, old.sets, old.owners, old.facts
	votes, before := &c.ordering.votes, &old.ordering.votes
	votes.decided, votes.decidedAt, votes.allowed = before.decided, before.decidedAt, before.allowed
	old.next = c
	d.seat(c)
	d.severIn(c)
	d.secretUntil = d.now + d.secrecy
	d.step()
	return c
}

func (d *dynasty) step() {
	if d.moved != nil {
		d.moved()
	}
}

func changeFrameIn(f replica.Frame) *votingpb.ChangeFrame {
	frame := new(votingpb.ChangeFrame)
	_ = proto.Unmarshal(f.Data, frame)
	return frame
}

// checkVoting sees each frame of a sound member's about a change.
func (h *host) checkVoting(f replica.Frame) {
	frame := changeFrameIn(f)
	if vote := frame.GetVote().GetVote(); vote != nil {
		b := changeBallot{ballot{vote.GetHeight(), vote.GetRound(), vote.GetPrecommit()}, h.server}
		before, hasVoted := h.history.cast[b]
		h.expect(!hasVoted || before == string(vote.GetDigest()), "one vote: %v voted twice in %+v", h, b.ballot)
		h.history.cast[b] = string(vote.GetDigest())
	}
	vote := frame.GetCertified().GetQuorum().GetVote()
	if !vote.GetPrecommit() {
		return
	}
	a := attempt{h.known.committee.Epoch(), vote.GetHeight()}
	before, isDecided := h.history.decided[a]
	h.expect(!isDecided || before == string(vote.GetDigest()), "one successor: %+v has two decisions", a)
	h.history.decided[a] = string(vote.GetDigest())
	if value := frame.GetCertified().GetValue(); !isDecided && value.GetCut() == nil {
		budget := string(value.GetAttempt().GetPlan().GetNonce()) + string(value.GetAttempt().GetStarter().GetKey())
		h.history.calledOff[budget]++
		h.expect(h.history.calledOff[budget] <= 4, "attempt after attempt: one key has made five with one plan")
	}
}

// A proposal is what operators want of a change.
type proposal struct {
	members, absent, stolen []*host
}

func joinKeys(hosts []*host) (joined []byte) {
	for _, h := range hosts {
		key := h.key.Public()
		joined = append(joined, key[:]...)
	}
	return joined
}

// approve returns a plan to follow the latest epoch, with the consent of a quorum.
func (d *dynasty) approve(p proposal) *replica.Plan {
	old := d.latest().committee
	id, domain := old.ID(), old.Domain()
	m := &pb.Plan{
		Version: replica.PlanVersion, Cluster: id[:], Epoch: uint32(old.Epoch()), Follows: domain[:],
		Nonce: make([]byte, 16), F: uint32(identity.MaxFaults(len(p.members))),
		Absent: joinKeys(p.absent), Stolen: joinKeys(p.stolen),
	}
	d.fill(m.Nonce)
	for _, h := range p.members {
		m.Members = append(m.Members, &pb.Seat{Name: fmt.Sprint("s", h.index), Key: joinKeys([]*host{h})})
	}
	plan, err := replica.ParsePlan(old, m)
	d.expect(err == nil, "a sound plan is refused: %v", err)
	for _, h := range d.latest().hosts() {
		if !slices.Contains(p.stolen, h) && len(m.Approvals) < old.Quorum() {
			m.Approvals = append(m.Approvals, plan.Approval(h.key))
		}
	}
	plan, err = replica.ParsePlan(old, m)
	d.expect(err == nil && plan.CheckApproved() == nil, "an approved plan is refused: %v", err)
	d.notef("plan %v: %v, absent %v, stolen %v", plan.ID, p.members, p.absent, p.stolen)
	return plan
}

// instruct sends a driver's query. It returns false if the query is one that servers refuse.
func (d *dynasty) instruct(
	c *cluster, from *host, q *pb.Query, to []*host, hear func(*host, *pb.Reply), moved func(*cluster),
) (isSound bool) {
	frame := pb.Marshal(q)
	key := fmt.Sprint(c.committee.Epoch(), from.index) + string(frame)
	order, isKnown := d.orders[key]
	if !isKnown {
		query, err := replica.ParseQuery(frame)
		d.expect(err == nil, "a driver sent a bad query: %v", err)
		if parsed, err := replica.ParseChangeOrder(c.committee, from.key.Public(), query.GetChange()); err == nil {
			order = &instruction{parsed, query.GetChange()}
		}
		d.orders[key] = order
	}
	if order == nil {
		return false
	}
	for _, h := range to {
		d.carry(func() {
			if from.reaches(h) && h.greet(c, moved) {
				h.obey(order, func(reply *pb.Reply) { d.carry(func() { hear(h, reply) }) })
			}
		})
	}
	return true
}

// An application is one run of `apply`.
type application struct {
	*dynasty
	driver *replica.Driver
	// diesAt is the step at which it dies, if that is not an end.
	diesAt replica.ChangeStep
	isOver bool
}

// apply runs a driver until it ends.
func (d *dynasty) apply(plan *replica.Plan, by *host) *application {
	a := &application{dynasty: d, driver: replica.NewDriver(plan, by.key), diesAt: replica.Spent}
	c := d.first
	for c.committee.Epoch() < plan.Old.Epoch() {
		c = c.next
	}
	var servers []*host
	for _, key := range a.driver.Servers() {
		servers = append(servers, d.hostOf(key))
	}
	hear := func(from *host, reply *pb.Reply) {
		err := a.driver.Hear(from.key.Public(), reply)
		d.expect(err == nil || from.fault == lying, "%v gave a driver a bad reply: %v", from, err)
	}
	last := replica.Reaching
	var tick func()
	tick = func() {
		a.driver.Tick()
		step, stillFor := a.driver.Step()
		if step != last {
			d.notef("%v applies %v: step %d", by, plan.ID, step)
			last = step
			d.step()
			if step == a.diesAt {
				d.after(d.upTo(2*tickTime), a.end)
			}
		}
		if step >= replica.CalledOff {
			a.end()
		}
		if a.isOver {
			return
		}
		d.after(tickTime, tick)
		if stillFor < protocols.TicksPerSecond/2 || stillFor%4 == 0 {
			isSound := d.instruct(c, by, a.driver.Ask(), servers, hear, func(*cluster) { a.end() })
			d.expect(isSound, "a driver's order is refused")
		}
	}
	d.applying++
	d.after(0, tick)
	return a
}

func (a *application) end() {
	if !a.isOver {
		a.isOver = true
		a.applying--
	}
}

// awaitCalm demands that every sound member comes to serve in the latest epoch, in no attempt.
func (d *dynasty) awaitCalm(limit time.Duration) {
	d.await(limit, func() string {
		for _, s := range d.latest().servers {
			switch {
			case s.host.fault != sound:
			case s.replica == nil:
				return fmt.Sprintf("progress: %v does not serve in epoch %d", s.host, s.committee.Epoch())
			case s.hold.Attempt != 0:
				return fmt.Sprintf("progress: attempt %d has neither finished nor been called off", s.hold.Attempt)
			}
		}
		return ""
	})
}

// demand applies a plan over a healthy network, and demands that some plan ends the epoch.
func (d *dynasty) demand(p proposal) {
	old := d.latest()
	plan := d.approve(p)
	isSound := func(h *host) bool { return h.fault == sound }
	a := d.apply(plan, old.hosts()[slices.IndexFunc(old.hosts(), isSound)])
	d.await(promptChange, func() string {
		if step, _ := a.driver.Step(); old.next == nil {
			var awaited []*host
			for _, key := range a.driver.Awaited() {
				awaited = append(awaited, d.hostOf(key))
			}
			return fmt.Sprintf("progress: a change is at step %d, and awaits %v", step, awaited)
		}
		return ""
	})
	a.end()
	ofPlan := bytes.Equal(lineage.SuccessionOf(old.next.committee).GetPlan(), plan.ID[:])
	d.expect(replica.HasApplied(old.next.committee, plan.Proto()) == ofPlan, "a driver mistakes which plan has won")
	d.awaitCalm(promptChange)
}
