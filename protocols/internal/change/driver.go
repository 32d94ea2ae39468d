package change

import (
	"bytes"
	"errors"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Stage is how far a server has come in an attempt.
type Stage = pb.ChangeStage

// The stages.
const (
	Open     = pb.ChangeStage_CHANGE_STAGE_OPEN
	Draining = pb.ChangeStage_CHANGE_STAGE_DRAINING
	Drained  = pb.ChangeStage_CHANGE_STAGE_DRAINED
	Holding  = pb.ChangeStage_CHANGE_STAGE_HOLDING
	Signed   = pb.ChangeStage_CHANGE_STAGE_SIGNED
	Learning = pb.ChangeStage_CHANGE_STAGE_LEARNING
)

// A Step is what a [Driver] waits for.
type Step uint8

// The steps. The last three are ends. A change that succeeds ends otherwise: a server says that it is in a later epoch.
const (
	// Reaching waits until the old members that are present answer, and are in no attempt.
	Reaching Step = iota
	// Teaching waits until the new servers have nearly caught up.
	Teaching
	Pausing
	Stopping
	Signing
	Deciding
	CalledOff
	// Spent means that this key may start no more attempts with the plan.
	Spent
	// Overdue means that no attempt could begin in time.
	Overdue
)

const (
	// nearby is how far behind a learner may be when writes pause.
	nearby = protocols.TicksPerSecond / 2
	// stragglerTime is how long new servers that make no progress are waited for, once a quorum is ready.
	stragglerTime protocols.Tick = 3 * protocols.TicksPerSecond
	// maxTeaching is how long any is waited for, since one may only say that it makes progress.
	maxTeaching protocols.Tick = 600 * protocols.TicksPerSecond
	// maxRelapses keeps a member that is ready and busy by turns from starting the wait afresh for ever.
	maxRelapses = 16
	// fresh is how long a server's answer stands.
	fresh protocols.Tick = 2 * protocols.TicksPerSecond
)

// A Driver applies a plan. Its user sends what [Driver.Ask] returns to each of [Driver.Servers], again and again, and
// passes on the replies and the ticks. It is not safe for concurrent use.
type Driver struct {
	plan *Plan
	key  *identity.Key
	now  protocols.Tick
	step Step
	// movedAt is when the step began, or an awaited learner last moved.
	movedAt protocols.Tick
	// relapses counts the returns to Reaching.
	relapses int
	heard    map[identity.PublicKey]heard
	// recent has how far the old members had come at each of the last ticks, oldest first.
	recent []gset.Point

	attempt    *attempt
	cut        *gset.Point
	signatures map[identity.PublicKey]*pb.Signature
	// hasRival says that some member has joined another's attempt. awaited is who held this one up.
	hasRival bool
	awaited  []identity.PublicKey
}

type heard struct {
	*pb.ChangeState
	point gset.Point
	// learned is the most that it has ever said that it holds.
	learned uint64
	// calledOff is its latest word. If that says that the attempt is over, the rest stays as it was during the attempt.
	calledOff uint64
	at        protocols.Tick
}

// NewDriver returns the driver of an approved plan, with the key of a member that it involves.
func NewDriver(plan *Plan, key *identity.Key) *Driver {
	return &Driver{plan: plan, key: key, heard: map[identity.PublicKey]heard{}}
}

func keysOf(committee *identity.Committee, members identity.MemberSet) (keys []identity.PublicKey) {
	for m := range members.Members() {
		keys = append(keys, committee.Key(m))
	}
	return keys
}

func (d *Driver) present() []identity.PublicKey { return keysOf(d.plan.Old, d.plan.Present()) }

// newcomers are the new members that are not old ones.
func (d *Driver) newcomers() []identity.PublicKey {
	return slices.DeleteFunc(keysOf(d.plan.New, d.plan.New.All()), func(key identity.PublicKey) bool {
		_, isOld := d.plan.Old.Member(key)
		return isOld
	})
}

// Servers returns those that are to be asked.
func (d *Driver) Servers() []identity.PublicKey { return append(d.present(), d.newcomers()...) }

// Step returns how far the change has come, and for how long nothing has moved.
func (d *Driver) Step() (_ Step, stillFor protocols.Tick) { return d.step, d.now - d.movedAt }

// Awaited returns the servers that the step waits for; or once the attempt is called off, those that it did.
func (d *Driver) Awaited() []identity.PublicKey { return d.awaited }

// Ask returns the query for any server.
func (d *Driver) Ask() *pb.Query {
	q := &pb.ChangeQuery{Plan: d.plan.encoded}
	if a := d.attempt; a != nil {
		q.Number = a.number
		q.Starter = a.signed
		q.Hold = d.step >= Stopping
	}
	if d.cut != nil {
		q.Cut = d.cut.Proto()
	}
	if d.step == Deciding {
		for _, key := range d.Servers() {
			if s := d.signatures[key]; s != nil {
				q.Signatures = append(q.Signatures, s)
			}
		}
	}
	return &pb.Query{Of: &pb.Query_Change{Change: q}}
}

var errUnordered = errors.New("it has `ordered` off in its cluster.toml, and the cluster holds ordered ledgers")

// Hear takes a server's reply that is not a refusal. An error says what is wrong with the server.
func (d *Driver) Hear(from identity.PublicKey, reply *pb.Reply) error {
	s := reply.GetChange()
	point, err := gset.ParsePoint(d.plan.Old, s.GetPoint())
	if s == nil || err != nil {
		return protocols.ErrWrongReply
	}
	before := d.heard[from].learned
	learned := max(before, s.GetLearned()+point.Cut.Ahead(nil))
	if d.step == Teaching && learned > before && slices.Contains(d.awaited, from) {
		d.movedAt = d.now
	}
	h := heard{s, point, learned, s.GetCalledOff(), d.now}
	if d.attempt != nil && h.calledOff >= d.attempt.number {
		h.ChangeState, h.point = d.heard[from].ChangeState, d.heard[from].point
	}
	d.heard[from] = h
	if d.step == Signing && len(s.GetSignature()) > 0 {
		signature := []*pb.Signature{{Key: from[:], Signature: s.GetSignature()}}
		if _, err := signersOf(signature, identity.PurposeCut, d.plan.Old, d.attempt.cutMessage(d.cut)); err == nil {
			d.signatures[from] = signature[0]
		}
	}
	d.advance()
	if !d.canReach(d.heard[from]) {
		return errUnordered
	}
	return nil
}

// canReach reports whether a server could come to the cut.
func (d *Driver) canReach(h heard) bool { return !h.GetUnordered() || d.vouched().Height == 0 }

// Tick advances time.
func (d *Driver) Tick() {
	d.now++
	if d.step == Teaching {
		d.recent = append(d.recent[max(len(d.recent)-nearby, 0):], d.vouched())
	}
	d.advance()
}

func (d *Driver) enter(step Step) {
	d.step = step
	d.movedAt = d.now
}

func (d *Driver) vouched() gset.Point {
	var points []gset.Point
	for _, key := range d.present() {
		points = append(points, d.heard[key].point)
	}
	return gset.Vouched(d.plan.Old, points)
}

// calledOff returns how many attempts some correct member knows to have been called off.
func (d *Driver) calledOff() uint64 {
	return d.highestOfCorrect(func(h heard) uint64 { return h.calledOff })
}

func (d *Driver) isSpent() bool {
	return d.highestOfCorrect(func(h heard) uint64 { return uint64(h.GetSpent()) }) >= MaxAttempts
}

func (d *Driver) highestOfCorrect(of func(heard) uint64) uint64 {
	var values []uint64
	for _, key := range d.present() {
		values = append(values, of(d.heard[key]))
	}
	slices.Sort(values)
	return values[len(values)-d.plan.Old.OneCorrect()]
}

// await reports whether something holds of each of some servers, and notes those of which it does not.
func (d *Driver) await(keys []identity.PublicKey, holds func(identity.PublicKey, heard) bool) bool {
	d.awaited = slices.DeleteFunc(keys, func(key identity.PublicKey) bool {
		h, isHeard := d.heard[key]
		return isHeard && holds(key, h)
	})
	return len(d.awaited) == 0
}

func (d *Driver) isIdle(_ identity.PublicKey, h heard) bool {
	return d.now-h.at < fresh && h.GetStage() == Open && h.GetCalledOff() == d.calledOff() && d.canReach(h)
}

func (d *Driver) hasJoined(h heard) bool {
	starter := d.key.Public()
	return h.GetCalledOff()+1 == d.attempt.number && bytes.Equal(h.GetPlan(), d.plan.ID[:]) &&
		bytes.Equal(h.GetStarter(), starter[:])
}

func (d *Driver) hasReached(stage Stage) bool {
	return d.await(d.present(), func(_ identity.PublicKey, h heard) bool {
		return d.hasJoined(h) && h.GetStage() >= stage
	})
}

func (d *Driver) advance() {
	switch {
	case d.step >= CalledOff:
	case d.attempt != nil && d.calledOff() >= d.attempt.number:
		d.endAttempt()
	case d.step == Pausing && d.isSpent():
		d.enter(Spent)
	case d.attempt != nil:
		d.advanceAttempt()
	case !d.await(d.present(), d.isIdle):
		if d.step != Reaching {
			d.relapse()
		}
	case d.isSpent():
		d.enter(Spent)
	case d.step == Reaching:
		d.enter(Teaching)
		d.recent = []gset.Point{d.vouched()}
	case d.areTaught():
		d.attempt = newAttempt(d.plan, d.calledOff()+1, d.key)
		d.enter(Pausing)
	case d.now >= maxTeaching:
		d.enter(Overdue)
	}
}

func (d *Driver) relapse() {
	d.relapses++
	if d.relapses > maxRelapses {
		d.enter(Overdue)
		return
	}
	d.enter(Reaching)
}

func (d *Driver) areTaught() bool {
	areAll := d.await(d.newcomers(), func(_ identity.PublicKey, h heard) bool {
		return d.now-h.at < fresh && h.GetPoint() != nil && h.point.Covers(d.recent[0])
	})
	ready := membersAmong(d.plan.New, d.Servers()) &^ membersAmong(d.plan.New, d.awaited)
	hasWaited := d.now-d.movedAt >= stragglerTime || d.now >= maxTeaching
	return ready.Len() >= d.plan.New.Quorum() && (areAll || hasWaited)
}

func (d *Driver) advanceAttempt() {
	for _, key := range d.present() {
		h := d.heard[key]
		d.hasRival = d.hasRival || len(h.GetStarter()) > 0 && h.GetCalledOff()+1 == d.attempt.number && !d.hasJoined(h)
	}
	switch {
	case d.step == Pausing && d.hasReached(Drained):
		d.enter(Stopping)
	case d.step == Stopping && d.hasReached(Holding):
		d.cut = d.furthest()
		d.signatures = map[identity.PublicKey]*pb.Signature{}
		d.enter(Signing)
	case d.step == Signing:
		d.await(d.Servers(), func(key identity.PublicKey, _ heard) bool { return d.signatures[key] != nil })
		if d.attempt.isSigned(slices.Collect(maps.Keys(d.signatures))) {
			d.awaited = nil
			d.enter(Deciding)
		}
	}
}

func (d *Driver) furthest() *gset.Point {
	cut := &gset.Point{Cut: brb.Cut{}}
	for _, key := range d.present() {
		point := d.heard[key].point
		cut.Height = max(cut.Height, point.Height)
		for origin, number := range point.Cut {
			cut.Cut[origin] = max(cut.Cut[origin], number)
		}
	}
	return cut
}

// endAttempt tries again if this one only collided with another.
func (d *Driver) endAttempt() {
	d.attempt = nil
	d.cut = nil
	if d.hasRival {
		d.hasRival = false
		d.relapse()
		return
	}
	d.enter(CalledOff)
}

// Learn returns a new server's answer to an order. Point is how far it has come in the plan's epoch, or nil if it has
// yet to get there. It signs a cut that is exactly that.
func Learn(o Order, key *identity.Key, point *gset.Point) *pb.ChangeState {
	s := &pb.ChangeState{Stage: Learning}
	if point == nil {
		return s
	}
	s.Point = point.Proto()
	if v := o.value; v != nil && v.cut != nil && isAt(*point, *v.cut) {
		s.Signature = v.signCut(key, v.cut)
	}
	return s
}
