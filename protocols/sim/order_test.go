package sim

import (
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/voteliar"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// ordering is a cluster's network for the ordered ledgers, and what has been seen on it.
type ordering struct {
	room order.Room
	// rule, if it is set, decides each frame's fate. late has those that it has delayed.
	rule func(packet) fate
	late []func()
	// decoded saves checking a frame's signatures each time that it is sent again.
	decoded map[string]*order.Message
	votes   votingHistory
}

// A packet is a frame on its way to one member.
type packet struct {
	from, to identity.Member
	*votingpb.Frame
}

func (p packet) isPrevote() bool   { return p.GetVote() != nil && !p.isPrecommit() }
func (p packet) isPrecommit() bool { return p.GetVote().GetVote().GetPrecommit() }

type fate uint8

const (
	pass fate = iota
	lose
	delay
)

// An orderer drives an [order.Machine] as the real loop does, beside its server's replica.
type orderer struct {
	*server
	disk  *disk
	voter voteliar.Liar
	// committed stands for SmartBFT's log.
	committed *pb.Decision

	// machine is nil while the server is down.
	machine  *order.Machine
	inbox    []func()
	busy     bool
	doze     doze
	waiters  map[protocols.Digest][]func(*pb.Reply)
	unsynced []func()
	// checked is how many of its stored decisions have been checked.
	checked uint64
	// told is the health that the replica was last given.
	told order.Health
}

func (o *orderer) start() {
	if o.machine != nil {
		return
	}
	var err error
	o.machine, err = order.New(order.Config{
		Committee: o.committee, Key: o.key, Storage: o.disk, Committed: o.committed, Room: o.ordering.room,
		AwaitLife: true, Clock: o.clock, Hold: o.hold,
	})
	o.expect(err == nil, "server %d cannot start ordering: %v", o.id, err)
	o.disk.sync()
	o.committed = nil
	o.waiters = map[protocols.Digest][]func(*pb.Reply){}
	o.inThisLife(o.upTo(tickTime), o.tick)
}

func (o *orderer) crash() {
	*o = orderer{
		server: o.server, disk: newDisk(o.disk.synced), voter: o.voter, committed: o.committed, checked: o.checked,
	}
}

// faulty spares a server that has lost its disk if it is told so at once: it must then keep to its earlier votes.
func (o *orderer) faulty() bool { return o.liar != nil || o.amnesic && o.runs != orderersOnly }

func (o *orderer) height() uint64 { return storedHeight(o.disk.synced) }

func (o *orderer) tick() {
	o.inThisLife(tickTime, o.tick)
	o.input(func() {
		o.machine.SetArriving(o.arriving())
		for range o.doze.ticks() {
			o.machine.Tick()
		}
		if o.voter != nil {
			o.transmit(o.voter.Tick())
		}
	})
}

func (o *orderer) input(step func()) {
	if o.machine == nil {
		return
	}
	o.inbox = append(o.inbox, step)
	if !o.busy {
		o.busy = true
		o.inThisLife(o.upTo(o.weather.sync), o.turn)
	}
}

func (o *orderer) turn() {
	inbox := o.inbox
	o.inbox = nil
	if o.runs == orderersOnly {
		o.machine.SetLife(brb.Incarnation(o.losses))
	} else if o.recovery.Informed {
		o.machine.SetLife(o.recovery.Life)
	}
	for _, step := range inbox {
		step()
	}
	out, err := o.machine.Flush()
	o.expect(err == nil, "server %d: %v", o.id, err)
	o.noteStored(o.disk)
	o.doze.note(out.Quiet && !o.disk.dirty())
	if !o.disk.dirty() {
		o.sync(out)
		o.release(out)
		return
	}
	if o.chance(0.5) { // A crash may also come after the sync and before the sending.
		o.sync(out)
	}
	o.inThisLife(o.upTo(o.weather.sync), func() {
		o.sync(out)
		o.release(out)
	})
}

func (o *orderer) sync(out order.Output) {
	o.disk.sync()
	if o.faulty() {
		return
	}
	for _, f := range out.Frames {
		o.checkFrame(f)
	}
	for o.checked < o.height() {
		o.checked++
		o.checkDecision(o.checked)
	}
}

func (o *orderer) release(out order.Output) {
	if o.host != nil {
		o.publishHealth()
	}
	for _, f := range out.Frames {
		if o.voter == nil {
			o.transmit([]order.Frame{f})
		} else {
			o.transmit(o.voter.Send(f))
		}
	}
	for _, reply := range o.unsynced {
		reply()
	}
	o.unsynced = nil
	for _, settled := range out.Settled {
		for _, respond := range o.waiters[settled.Request] {
			respond(settled.Reply())
		}
		delete(o.waiters, settled.Request)
	}
	o.busy = len(o.inbox) > 0
	if o.busy {
		o.inThisLife(0, o.turn)
	}
}

// transmit puts frames on the network. They go through the real codec.
func (o *orderer) transmit(frames []order.Frame) {
	for _, f := range frames {
		message := o.decodeFrame(f)
		if message == nil {
			continue
		}
		for m := range f.To.Without(o.id).Members() {
			to := o.servers[m].orderer
			hear := func() { to.hear(o.id, f, message) }
			arrive := func() { o.carry(func() { to.cross(o.id, len(f.Data), hear) }) }
			switch o.fateOf(f, m) {
			case pass:
				arrive()
			case delay:
				o.ordering.late = append(o.ordering.late, arrive)
			}
		}
	}
}

func (o *orderer) decodeFrame(f order.Frame) *order.Message {
	key := string(rune(o.id)) + string(rune(f.Channel)) + string(f.Data)
	message, known := o.ordering.decoded[key]
	if !known {
		var err error
		message, err = o.machine.Decode(o.id, f.Channel, f.Data)
		o.expect(err == nil || o.liar != nil, "server %d sent a bad frame: %v", o.id, err)
		o.ordering.decoded[key] = message
		o.ordering.votes.sitsOut = max(o.ordering.votes.sitsOut, frameIn(f).GetReport().GetSitsOut())
	}
	return message
}

func (o *orderer) fateOf(f order.Frame, to identity.Member) fate {
	switch {
	case o.cut[o.id].Has(to):
		return lose
	case o.ordering.rule == nil:
		return pass
	}
	return o.ordering.rule(packet{o.id, to, frameIn(f)})
}

func frameIn(f order.Frame) *votingpb.Frame {
	frame := new(votingpb.Frame)
	if f.Channel != order.SmartBFT {
		_ = proto.Unmarshal(f.Data, frame)
	}
	return frame
}

// deliverLate lets the delayed frames arrive.
func (c *cluster) deliverLate() {
	for _, arrive := range c.ordering.late {
		arrive()
	}
	c.ordering.late = nil
}

func (o *orderer) hear(from identity.Member, f order.Frame, message *order.Message) {
	o.input(func() {
		if o.voter != nil {
			o.transmit(o.voter.Hear(from, f.Data))
		}
		o.machine.Step(from, message)
	})
}

// submit takes a request that the server's rules, or its gate, allow.
func (o *orderer) submit(r *protocols.Request, send func(*pb.Reply)) {
	if o.liar == nil {
		o.ordering.votes.allowed[r.Digest] = r
	}
	respond := func(reply *pb.Reply) {
		o.checkOutcome(r, reply)
		send(reply)
	}
	o.input(func() {
		reply := protocols.Accepted()
		if outcome := o.machine.Submit(r); outcome != nil {
			reply = outcome.Reply()
		} else {
			o.waiters[r.Digest] = append(o.waiters[r.Digest], respond)
		}
		o.unsynced = append(o.unsynced, func() { respond(reply) })
	})
}

// write takes a client's request.
func (o *orderer) write(r *protocols.Request, send func(*pb.Reply)) {
	if !o.access().Allows(r.Author, protocols.Write, r.Name) {
		send(protocols.Deny(protocols.Write, r.Name).Reply())
		return
	}
	o.submit(r, func(reply *pb.Reply) {
		if o.liar != nil {
			reply = o.liar.Reply(nil, reply)
		}
		if reply != nil {
			send(reply)
		}
	})
}
