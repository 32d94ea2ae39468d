package replica

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/change"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/pb"
)

// These are what servers and operators need to change members. The rules are internal.
type (
	// A Plan is a sound change to one committee.
	Plan = change.Plan
	// A Driver applies a plan.
	Driver = change.Driver
	// A ChangeStep is what a driver waits for.
	ChangeStep = change.Step
	// A ChangeOrder is a driver's query, checked.
	ChangeOrder = change.Order
	// A Hold is what a change demands of a server. [Orderer.SetHold] must be given each.
	Hold = change.Hold
)

// The steps of a [Driver].
const (
	Reaching  = change.Reaching
	Teaching  = change.Teaching
	Pausing   = change.Pausing
	Stopping  = change.Stopping
	Signing   = change.Signing
	Deciding  = change.Deciding
	CalledOff = change.CalledOff
	Spent     = change.Spent
	Overdue   = change.Overdue
)

// PlanVersion is the version of a plan's form.
const PlanVersion = change.PlanVersion

// ErrUnapproved marks a plan that too few members have approved.
var ErrUnapproved = change.ErrUnapproved

// ParsePlan checks a plan for a committee, and each approval that it has so far.
func ParsePlan(committee *identity.Committee, m *pb.Plan) (*Plan, error) {
	return change.ParsePlan(committee, m)
}

// PlanID returns a plan's ID, whether it is sound or not.
func PlanID(m *pb.Plan) protocols.Digest { return change.PlanID(m) }

// HasApplied reports whether a committee's epoch, or an earlier one, came of a plan.
func HasApplied(committee *identity.Committee, m *pb.Plan) bool {
	id := change.PlanID(m)
	next := committee.At(identity.Epoch(m.GetEpoch()) + 1)
	return next != nil && slices.Equal(lineage.SuccessionOf(next).GetPlan(), id[:])
}

// NewDriver returns the driver of an approved plan, with the key of a member that it involves.
func NewDriver(plan *Plan, key *identity.Key) *Driver { return change.NewDriver(plan, key) }

// ParseChangeOrder checks a driver's query. It is safe to call from any goroutine.
func ParseChangeOrder(
	committee *identity.Committee, caller identity.PublicKey, q *pb.ChangeQuery,
) (ChangeOrder, error) {
	return change.ParseOrder(committee, caller, q)
}

// EncodeLineage returns a committee with the proof that it is its cluster's.
func EncodeLineage(committee *identity.Committee) []byte { return lineage.Encode(committee) }

// DecodeLineage undoes [EncodeLineage], and checks the proof.
func DecodeLineage(data []byte) (*identity.Committee, error) { return lineage.Decode(data) }

// SeatsOf returns the names and addresses with which a committee after the first was decided on.
func SeatsOf(committee *identity.Committee) []*pb.Seat {
	return lineage.SuccessionOf(committee).GetMembers()
}

// Changing returns the refusal of a server that is held.
func Changing() *protocols.Refusal {
	return protocols.Refuse(protocols.NotYet, "it has paused for a change of members")
}

// MayAnswer reports whether a server may answer a query under a hold. A mere denial could be stale by then.
func MayAnswer(hold Hold, q *pb.Query) bool {
	return !hold.Stops || q.GetStatus() != nil || q.GetChange() != nil || q.GetArchive() != nil
}

// Hold returns what a change of members demands of the server.
func (r *Replica) Hold() Hold { return r.change.Hold() }

// Successor returns the next epoch's committee, once that is decided. The server must then start again in it, by way
// of a [Learner].
func (r *Replica) Successor() *identity.Committee { return r.change.Successor() }

// Offers returns the approved plans whose new members may learn from this server. The result never changes.
func (r *Replica) Offers() Offers { return r.change.Offers() }

// Guests are the keys that may learn from a server, besides its members'.
type Guests interface{ Involves(identity.PublicKey) bool }

// Offers are approved plans.
type Offers []*Plan

// Involves is [Guests].
func (o Offers) Involves(key identity.PublicKey) bool {
	return slices.ContainsFunc(o, func(p *Plan) bool { return p.Involves(key) })
}

// SetOrdering passes on the health of the server's orderer, as of its last sync. It is never called if there is none.
func (r *Replica) SetOrdering(health OrderHealth) { r.ordering = &health }

// Obey takes a driver's order. A call of reply will show in [Output.Released].
func (r *Replica) Obey(order ChangeOrder, reply func(*pb.Reply)) {
	r.change.Obey(order)
	r.orders = append(r.orders, func() {
		state := r.change.Describe(order)
		state.Unordered = r.ordering == nil
		r.out.Released = append(r.out.Released, func() { reply(&pb.Reply{Of: &pb.Reply_Change{Change: state}}) })
	})
}

func (r *Replica) isPaused() bool { return r.change.Hold().Attempt != 0 }

// drain lets nothing that this server has accepted wait any longer.
func (r *Replica) drain() {
	if r.isPaused() {
		r.queue = append(r.queue, r.reserve.entries...)
		r.reserve.entries = nil
		r.Hurry()
	}
}

func (r *Replica) flushChange() {
	recovery := r.Recovery()
	hold := r.change.Hold()
	s := change.Standing{Informed: recovery.Informed, Recovering: recovery.Recovering}
	if hold.Attempt != 0 || len(r.orders) > 0 {
		s.Point = gset.Point{Cut: r.Progress().Cut()}
		s.Drained = hold.Attempt != 0 && r.pool.Unsent() == 0
		s.Stopped = hold.Attempt
	}
	if r.ordering != nil {
		s.Point.Height = r.ordering.Height
		s.Stopped = r.ordering.Stopped
	}
	for _, f := range r.change.Flush(s) {
		r.send(f.To, Change, f.Data)
	}
	for _, answer := range r.orders {
		answer()
	}
	r.orders = nil
}
