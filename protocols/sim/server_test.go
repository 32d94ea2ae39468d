package sim

import (
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A server drives a replica as the real loop does: take all input, flush, sync, send.
type server struct {
	*cluster
	id      identity.Member
	key     *identity.Key
	rules   *rules
	disk    *disk
	liar    liar.Liar
	orderer *orderer
	gate    *deal.Gate
	link    downlink
	// clock is nil unless the run is about evidence.
	clock func() time.Time
	// amnesic says that the server has lost its disk, and so counts as a fault. losses counts the times that it has.
	amnesic bool
	losses  int
	// restored says that it has yet to act on being told so.
	restored bool
	// withholding, if it is set, keeps its frames back. overhear, if it is set, sees those that reach it.
	withholding *lastWords
	overhear    func(from identity.Member, f replica.Frame)
	// retired says that it has stopped for good.
	retired bool
	// host is nil unless members change. hold and offers are the replica's, as of its last sync.
	host   *host
	hold   replica.Hold
	offers replica.Offers

	// replica is nil while the server is down, and life counts its starts.
	replica *replica.Replica
	life    int
	inbox   []func()
	busy    bool
	doze    doze
	waiters map[protocols.Digest][]func(*pb.Reply)
	// firmObjects is the replica's, as of its last sync.
	firmObjects map[protocols.Object]bool
	// unsynced holds the replies that wait for the sync.
	unsynced []func()
	// recovery is the replica's, as of its last sync.
	recovery replica.Recovery
}

// A doze holds a quiet loop's ticks back, as the real clock does.
type doze struct{ quiet, held int }

// ticks is called for each tick, and returns how many the rules get.
func (d *doze) ticks() (due int) {
	d.quiet++
	d.held++
	if d.quiet > protocols.TicksPerSecond && d.held < protocols.TicksPerSecond/2 {
		return 0
	}
	due = d.held
	d.held = 0
	return due
}

func (d *doze) note(isQuiet bool) {
	if !isQuiet {
		*d = doze{}
	}
}

func (s *server) access() protocols.Access {
	if s.liar != nil {
		return liar.AllowAll{}
	}
	return s.rules
}

func (s *server) view() *state.View { return state.NewView(s.disk.synced) }

func (s *server) start() {
	if s.retired {
		return
	}
	if s.runs != replicasOnly {
		s.orderer.start()
	}
	if s.replica == nil && s.runs != orderersOnly {
		s.startReplica()
	}
}

func (s *server) startReplica() {
	config := replica.Config{
		Committee: s.committee, Key: s.key, Access: s.access(), Budgets: s.budgets, Storage: s.disk,
		Reckless: s.liar != nil, Restored: s.restored, Clock: s.clockIfAny(),
	}
	s.fill(config.Nonce[:])
	var err error
	s.replica, err = replica.New(config)
	s.expect(err == nil, "server %d cannot start: %v", s.id, err)
	if s.restored {
		s.disk.sync()
		s.restored = false
	}
	s.waiters = map[protocols.Digest][]func(*pb.Reply){}
	s.firmObjects = s.replica.FirmObjects()
	s.hold = s.replica.Hold()
	s.offers = s.replica.Offers()
	s.gate = deal.ClusterGate(s.committee)
	if s.host != nil {
		s.gate.Remember(s.host.coordinators)
	}
	s.inThisLife(s.upTo(tickTime), s.tick)
}

// crash loses all that is not synced.
func (s *server) crash() {
	s.notef("server %d crashes", s.id)
	s.life++
	s.recovery = replica.Recovery{}
	s.replica = nil
	s.inbox = nil
	s.unsynced = nil
	s.busy = false
	s.disk = newDisk(s.disk.synced)
	s.orderer.crash()
}

// restore crashes the server and replaces its disk.
func (s *server) restore(backup *table) {
	s.crash()
	s.notef("server %d loses its disk", s.id)
	s.disk = newDisk(backup.clone())
	s.amnesic = true
	s.losses++
	s.orderer.disk = newDisk(newTable())
	s.orderer.checked = 0
	s.broadcasts.forget(s)
}

func (s *server) inThisLife(d time.Duration, do func()) {
	life := s.life
	s.after(d, func() {
		if s.life == life {
			do()
		}
	})
}

func (s *server) tick() {
	s.inThisLife(tickTime, s.tick)
	s.input(func() {
		s.replica.SetArriving(s.arriving())
		for range s.doze.ticks() {
			s.replica.Tick()
		}
		if s.liar == nil {
			return
		}
		frames, requests := s.liar.Tick()
		s.send(s, frames)
		for _, request := range requests {
			s.replica.Submit(request)
		}
	})
}

func (s *server) hear(from identity.Member, f replica.Frame, message *replica.Message) {
	if s.overhear != nil {
		s.overhear(from, f)
		return
	}
	s.input(func() {
		if s.liar != nil {
			s.send(s, s.liar.Hear(from, f.Channel, f.Data))
		}
		s.replica.Step(from, message)
	})
}

func (s *server) input(step func()) {
	if s.replica == nil {
		return
	}
	s.inbox = append(s.inbox, step)
	if !s.busy {
		s.busy = true
		s.inThisLife(s.upTo(s.weather.sync), s.turn)
	}
}

func (s *server) turn() {
	inbox := s.inbox
	s.inbox = nil
	for _, step := range inbox {
		step()
	}
	out, err := s.replica.Flush()
	if err != nil {
		s.failf("server %d: %v", s.id, err)
	}
	s.noteStored(s.disk)
	s.doze.note(out.Quiet && !s.disk.dirty())
	if !s.disk.dirty() {
		s.release(out)
		return
	}
	if s.chance(0.5) { // A crash may also come after the sync and before the sending.
		s.sync(out)
		out.Delivered = nil
	}
	s.inThisLife(s.upTo(s.weather.sync), func() {
		s.sync(out)
		s.release(out)
	})
}

func (s *server) sync(out replica.Output) {
	s.disk.sync()
	if s.liar == nil {
		for _, b := range out.Delivered {
			s.checkDelivery(s, b)
		}
		if out.Appended > 0 && (s.host == nil || s.host.fault != unreliable) { // It may be past a cut.
			s.checkLedgers()
		}
	}
}

func (s *server) release(out replica.Output) {
	if s.liar != nil {
		out.Frames = s.liar.Send(out.Frames)
	}
	if out.Reborn && s.liar == nil && !s.amnesic {
		s.failf("server %d started a new incarnation, though it never lost its disk", s.id)
	}
	s.recovery = s.replica.Recovery()
	s.firmObjects = s.replica.FirmObjects()
	if s.host != nil {
		out.Frames = s.host.publish(out.Frames)
	}
	for _, release := range out.Released {
		release()
	}
	s.send(s, out.Frames)
	for _, match := range out.Matched {
		if s.liar == nil {
			s.carryLegs(match)
		}
	}
	for _, reply := range s.unsynced {
		reply()
	}
	s.unsynced = nil
	for _, settled := range out.Settled {
		for _, respond := range s.waiters[settled.Request] {
			respond(settled.Reply())
		}
		delete(s.waiters, settled.Request)
	}
	s.busy = len(s.inbox) > 0
	if s.busy {
		s.inThisLife(0, s.turn)
	}
}

// write takes a client's request.
func (s *server) write(request protocols.VerifiedRequest, inReserve bool, send func(*pb.Reply)) {
	s.writeAs(request, inReserve, false, send)
}

func (s *server) writeAs(request protocols.VerifiedRequest, inReserve, firmly bool, send func(*pb.Reply)) {
	if request.Request().Kind == protocols.KindOrder {
		s.orderer.write(request.Request(), send)
		return
	}
	respond := func(reply *pb.Reply) {
		if s.liar == nil {
			s.checkAcknowledgement(s, request.Request(), reply)
			s.checkAppendAcknowledgement(s, request.Request(), reply)
		} else {
			reply = s.liar.Reply(nil, reply)
		}
		if reply != nil {
			send(reply)
		}
	}
	s.input(func() {
		if s.liar != nil {
			claimStored, pass := s.liar.Receive()
			if claimStored {
				respond(protocols.Outcome{}.Reply())
			}
			if !pass {
				return
			}
		}
		submit := s.replica.Submit
		if inReserve {
			submit = s.replica.SubmitInReserve
		}
		outcome := submit(request)
		accepted := protocols.Accepted()
		if outcome == nil && firmly {
			accepted = s.replica.AcceptFirmly(request.Request())
			if s.chance(0.5) {
				s.replica.Defer(request.Request())
			}
		}
		s.answer(request.Request(), outcome, func(reply *pb.Reply) {
			if reply.GetAccepted() != nil {
				reply = accepted
			}
			respond(reply)
		})
	})
}

// answer responds after the next sync, and again when the request is settled if it is not yet.
func (s *server) answer(r *protocols.Request, outcome *protocols.Outcome, respond func(*pb.Reply)) {
	reply := protocols.Accepted()
	if outcome != nil {
		reply = outcome.Reply()
	} else {
		s.waiters[r.Digest] = append(s.waiters[r.Digest], respond)
	}
	s.unsynced = append(s.unsynced, func() { respond(reply) })
}

// read answers a client's query from the synced state.
func (s *server) read(caller identity.PublicKey, frame []byte, send func(*pb.Reply)) {
	if s.replica == nil {
		return
	}
	query, err := replica.ParseQuery(frame)
	if err != nil {
		s.failf("a client sent a bad query: %v", err)
	}
	reader := replica.Reader{
		Committee: s.committee, Key: s.key, Access: s.access(), Policy: s, Caller: caller, PageSize: pageSize,
		Offers: s.offers,
	}
	if s.host != nil {
		reader.Coordinators = s.host.coordinators
	}
	if !replica.MayAnswer(s.hold, query) && s.liar == nil {
		send(replica.Changing().Reply())
		return
	}
	s.catchUp(reader, query, func(reader replica.Reader) { s.readOnceClear(reader, query, send) })
}

func (s *server) readOnceClear(reader replica.Reader, query *pb.Query, send func(*pb.Reply)) {
	answer := func(isClear bool) {
		reply := s.lookUp(reader, query)
		if !isClear {
			reply = replica.Unsettled()
		}
		if s.liar != nil {
			reply = s.liar.Reply(query, reply)
		}
		if reply != nil {
			send(reply)
		}
	}
	scope, mustWait := reader.ScopeOf(query, s.firmObjects)
	if !mustWait || s.liar != nil {
		answer(true)
		return
	}
	s.input(func() { s.replica.BeginRead(scope, answer) })
}

func (s *server) clockIfAny() replica.Clock {
	if s.clock == nil {
		return nil
	}
	return replica.ClockFunc(s.clock)
}
