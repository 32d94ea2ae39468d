package sim

import (
	"errors"
	"fmt"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A fault is why a host counts among the f of each epoch that it is a member in.
type fault uint8

const (
	sound fault = iota
	// An unreliable host keeps to the rules. But a plan may call it absent, and it may die or lose its disks.
	unreliable
	lying
)

const (
	// greetingTime is how often a host meets another, and idleTime how long a learner rests when nothing is new.
	greetingTime = 200 * ms
	idleTime     = 100 * ms
)

// A host is one key and its disks, through all epochs. It is a [server] in each that it is a member in, and learns
// before that, as the real process does.
type host struct {
	*dynasty
	index int
	key   *identity.Key
	fault fault
	// mode and tricks are a liar's.
	mode   liar.Mode
	tricks tricks

	// These outlast a crash. known is the latest epoch that it has heard of.
	main, ordered *table
	known         *cluster
	coordinators  *deal.Coordinators
	dead          bool

	// While it is up it has a server, or a learner, or neither if it has been removed.
	isUp    bool
	life    int
	server  *server
	learner *replica.Learner
	// isSyncing says that the learner has unsynced writes, for which the orders in deferred wait.
	isSyncing bool
	deferred  []func()
	// lastOrder is the latest that it has been given.
	lastOrder *instruction
}

func (h *host) String() string { return fmt.Sprint("host ", h.index) }

// seatIn returns the host's server in an epoch, or nil if it is no member then.
func (h *host) seatIn(c *cluster) *server {
	if m, isMember := c.committee.Member(h.key.Public()); isMember {
		return c.servers[m]
	}
	return nil
}

func (h *host) isRemoved() bool {
	return h.seatIn(h.known) == nil && h.known.committee.WasMember(h.key.Public())
}

func (h *host) inThisLife(d time.Duration, do func()) {
	life := h.life
	h.after(d, func() {
		if h.life == life {
			do()
		}
	})
}

func (h *host) start() {
	if h.isUp || h.dead {
		return
	}
	h.isUp = true
	if h.isRemoved() {
		return
	}
	h.inThisLife(h.upTo(greetingTime), h.meetAnother)
	disks := []*disk{newDisk(h.main)}
	var ordered protocols.Writer
	if h.runs != replicasOnly {
		disks = append(disks, newDisk(h.ordered))
		ordered = disks[1]
	}
	config := replica.Config{
		Committee: h.known.committee, Key: h.key, Budgets: h.known.budgets, Storage: disks[0],
		Clock: replica.ClockFunc(h.trueTime),
	}
	learner, err := replica.NewLearner(config, ordered, h.coordinators)
	if errors.Is(err, replica.ErrHoldsMore) {
		h.expect(h.fault != sound, "past the cut: %v was present, and holds more", h)
		h.notef("%v discards all that it holds", h)
		h.crash()
		h.main, h.ordered = newTable(), newTable()
		h.start()
		return
	}
	h.expect(err == nil, "%v cannot start: %v", h, err)
	h.learner = learner
	h.syncThen(disks, func() { h.learn(disks) })
}

// syncThen syncs one disk after the other, so that a crash can come between them.
func (h *host) syncThen(disks []*disk, then func()) {
	for _, i := range h.rng.Perm(len(disks)) {
		if d := disks[i]; d.dirty() {
			h.isSyncing = true
			h.tempt()
			h.inThisLife(h.upTo(h.weather.sync), func() {
				d.sync()
				h.syncThen(disks, then)
			})
			return
		}
	}
	h.isSyncing = false
	for _, answer := range h.deferred {
		answer()
	}
	h.deferred = nil
	then()
}

func (h *host) learn(disks []*disk) {
	isReady := func() bool { return h.seatIn(h.known) != nil && h.learner.IsDone() }
	if isReady() {
		h.serve()
		return
	}
	exchange, asksOne, isIdle, err := h.learner.Next()
	h.expect(err == nil, "%v cannot learn: %v", h, err)
	life := h.life
	r := &round{
		client: client{h.known, h.key}, exchange: exchange, deliver: h.askArchive, moved: h.hearOf,
		abandoned: func() bool { return h.life != life },
		then: func(refusal *protocols.Refusal) {
			h.expect(refusal == nil, "%v was refused a lesson: %v", h, refusal)
			h.learn(disks)
		},
	}
	h.syncThen(disks, func() {
		switch {
		case isReady():
			h.serve()
		case asksOne:
			r.run(1)
		case isIdle:
			h.inThisLife(idleTime, func() { r.run(len(r.servers)) })
		default:
			r.run(len(r.servers))
		}
	})
}

func (h *host) askArchive(s *server, frame []byte, respond func(*pb.Reply)) {
	if !h.reaches(s.host) || !s.host.reaches(h) {
		return
	}
	s.read(h.key.Public(), frame, func(reply *pb.Reply) {
		if s.host.tricks.has(falseArchives) {
			reply = s.host.falsifyArchive(reply)
		}
		if reply != nil {
			_, reply, err := replica.ParseReply(protocols.EncodeReply(1, reply))
			h.expect(err == nil, "%v cannot read an archive: %v", h, err)
			respond(reply)
		}
	})
}

func (h *host) serve() {
	h.notef("%v serves in epoch %d", h, h.known.committee.Epoch())
	s := h.seatIn(h.known)
	h.learner = nil
	h.server = s
	s.disk = newDisk(h.main)
	s.startReplica()
	if h.runs == replicasOnly {
		return
	}
	o := s.orderer
	o.disk = newDisk(h.ordered)
	for ; o.checked < o.height(); o.checked++ {
		same := string(o.storedDecision(o.checked+1).GetPayload()) == o.ordering.votes.decided[o.checked+1]
		h.expect(same || h.fault != sound, "agreement: %v has learned other requests at height %d", h, o.checked+1)
	}
	o.start()
	o.told = o.machine.Health()
	s.replica.SetOrdering(o.told)
}

func (h *host) crash() {
	if !h.isUp {
		return
	}
	h.notef("%v stops", h)
	if h.server != nil {
		h.server.crash()
	}
	h.life++
	h.isUp = false
	h.server = nil
	h.learner = nil
	h.deferred = nil
}

// tempt may crash the host just as it takes a step of a change.
func (h *host) tempt() {
	if h.chance(h.crashes) {
		h.inThisLife(h.upTo(3*h.weather.sync), func() {
			h.crash()
			h.after(h.upTo(pick(h.world, 10*ms, 10*ms, time.Second)), h.start)
		})
	}
}

func (h *host) loseDisks() {
	h.crash()
	if s := h.seatIn(h.known); s != nil {
		s.restore(newTable())
	}
	h.main, h.ordered = newTable(), newTable()
	h.coordinators = deal.NewCoordinators(nil, nil)
	h.start()
}

func (h *host) die() {
	h.crash()
	h.dead = true
	if s := h.seatIn(h.latest()); s != nil {
		s.retired = true
	}
}

// publish does what follows each sync of the replica, and returns the frames to send.
func (h *host) publish(frames []replica.Frame) []replica.Frame {
	s := h.server
	s.offers = s.replica.Offers()
	if hold := s.replica.Hold(); hold != s.hold {
		h.notef("%v is held: attempt %d, stops %t, cut %v", h, hold.Attempt, hold.Stops, hold.Cut != nil)
		s.hold = hold
		s.orderer.input(func() { s.orderer.machine.SetHold(hold) })
		h.tempt()
	}
	if successor := s.replica.Successor(); successor != nil {
		next := h.crown(successor)
		h.inThisLife(h.upTo(tickTime), func() { h.hearOf(next) })
	}
	if h.fault == lying {
		return h.falsifyVoting(frames)
	}
	for _, f := range frames {
		if f.Channel == replica.Change && h.fault == sound {
			h.checkVoting(f)
		}
	}
	return frames
}

// publishHealth follows each sync of the orderer.
func (o *orderer) publishHealth() {
	if health := o.machine.Health(); health.Height != o.told.Height || health.Stopped != o.told.Stopped {
		o.told = health
		o.server.input(func() { o.replica.SetOrdering(health) })
	}
}

// hearOf starts the host again, if an epoch is later than any that it knew of.
func (h *host) hearOf(c *cluster) {
	if h.isUp && c.committee.Epoch() > h.known.committee.Epoch() {
		h.crash()
		h.known = c
		h.start()
	}
}

// greet reports whether the host is in a caller's epoch. Otherwise whoever is behind hears of the later one.
func (h *host) greet(theirs *cluster, tell func(later *cluster)) (isSame bool) {
	own := h.known
	switch {
	case !h.isUp:
	case own == theirs:
		return true
	case h.now < h.secretUntil && h.seatIn(h.latest()) == nil && own != h.latest():
	case own.committee.Epoch() < theirs.committee.Epoch():
		h.hearOf(theirs)
	case !h.tricks.has(withholding):
		h.carry(func() { tell(own) })
	}
	return false
}

func (h *host) meetAnother() {
	h.inThisLife(greetingTime, h.meetAnother)
	other := pick(h.world, h.known.servers...).host
	isKept := h.now < h.secretUntil && h.seatIn(h.latest()) == nil
	if other.known != h.known && h.reaches(other) && other.reaches(h) && !isKept {
		other.greet(h.known, h.hearOf)
	}
}

// obey answers whoever applies a plan.
func (h *host) obey(order *instruction, send func(*pb.Reply)) {
	respond := func(reply *pb.Reply) {
		if h.fault == lying {
			reply = h.falsifyState(order, reply)
		}
		if reply != nil {
			send(reply)
		}
	}
	if order != h.lastOrder {
		h.lastOrder = order
		h.tempt()
	}
	describe := func() { respond(h.learner.Describe(order.ChangeOrder)) }
	switch s := h.server; {
	case s != nil:
		s.input(func() { s.replica.Obey(order.ChangeOrder, respond) })
	case h.learner == nil:
	case h.isSyncing:
		h.deferred = append(h.deferred, describe)
	default:
		describe()
	}
}
