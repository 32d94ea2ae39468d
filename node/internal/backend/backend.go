// Package backend passes each call of a client to the part of the server that it is for.
package backend

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/deals"
	"github.com/bdso-project/bdso/node/internal/health"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/ordering"
	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/node/internal/targets"
	"github.com/bdso-project/bdso/node/internal/witness"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A Backend is a server's [clients.Backend].
type Backend struct {
	Me     membership.Membership
	Access protocols.Access
	// Store is the replication's.
	Store       *store.Store
	Replication *replication.Service
	// Ordering is nil if ordered ledgers are off.
	Ordering *ordering.Service
	// IsOrderingShelved says that they are off, though the disk has some.
	IsOrderingShelved bool
	Deals             *deals.Service
	Coordinators      *deal.Coordinators
	Health            *health.Monitor
	Handover          *targets.Handover
	Witness           *witness.Witness
}

// Submit is [clients.Backend].
func (b *Backend) Submit(w *loop.Write) {
	r := w.Request
	if r.Kind != protocols.KindOrder || r.Leg != nil || b.Ordering == nil {
		b.Replication.Submit(w) // It also refuses what nobody may submit.
		return
	}
	defer w.Taken()
	if !b.Access.Allows(r.Author, protocols.Write, r.Name) {
		w.Reply(protocols.Deny(protocols.Write, r.Name).Reply())
		return
	}
	b.Ordering.Submit(r, w.Reply)
}

// SubmitParcel is [clients.Backend].
func (b *Backend) SubmitParcel(parcel []byte, w *loop.Write) (carrier identity.PublicKey) {
	admission := b.Deals.Admit(parcel)
	switch {
	case admission.Leg == nil:
		w.Reply(admission.Outcome.Reply())
		w.Taken()
	case admission.Leg.Kind == protocols.KindOrder:
		b.Ordering.Submit(admission.Leg, w.Reply)
		w.Taken()
	default:
		w.Request = admission.Leg
		b.Replication.Submit(w)
	}
	return admission.Carrier
}

// Hurry is [clients.Backend].
func (b *Backend) Hurry() { b.Replication.Hurry() }

// Forget is [clients.Backend].
func (b *Backend) Forget(s *loop.Stream) { b.Replication.Forget(s) }

// Answer is [clients.Backend]. What follows from a store alone is answered by [replica.Reader].
func (b *Backend) Answer(caller identity.PublicKey, query *pb.Query, isWaiting func()) (*pb.Reply, error) {
	if q := query.GetChange(); q != nil {
		return b.obey(caller, q), nil
	}
	if !replica.MayAnswer(b.Replication.Hold(), query) {
		return replica.Changing().Reply(), nil
	}
	reply, err := b.answer(caller, query, isWaiting)
	if err == nil && !replica.MayAnswer(b.Replication.Hold(), query) { // It may have noted a time past the cut.
		return replica.Changing().Reply(), nil
	}
	return reply, err
}

func (b *Backend) obey(caller identity.PublicKey, query *pb.ChangeQuery) *pb.Reply {
	order, err := replica.ParseChangeOrder(b.Me.Committee(), caller, query)
	if err != nil {
		return protocols.Refuse(protocols.Invalid, err.Error()).Reply()
	}
	if refusal := b.Handover.Vet(order.Plan); refusal != nil {
		return refusal.Reply()
	}
	if b.IsOrderingShelved && order.Plan != nil { // A cut without them would make them void.
		const reason = "it has `ordered` off in its cluster.toml, and ordered ledgers on its disk: turn it on"
		return protocols.Refuse(protocols.NotYet, reason).Reply()
	}
	return b.Replication.Obey(order)
}

func (b *Backend) answer(caller identity.PublicKey, query *pb.Query, isWaiting func()) (*pb.Reply, error) {
	if id := query.GetCluster(); len(id) == len(identity.ClusterID{}) {
		return &pb.Reply{Of: &pb.Reply_Cluster{Cluster: b.Deals.TargetFile(identity.ClusterID(id))}}, nil
	}
	from, refusal := b.storeFor(query)
	if refusal != nil {
		return refusal.Reply(), nil
	}
	reader := replica.Reader{
		Committee:    b.Me.Committee(),
		Key:          b.Me.Key,
		Access:       b.Access,
		Policy:       b.Deals,
		Caller:       caller,
		PageSize:     gset.PageSize,
		Offers:       b.Replication.Offers(),
		Coordinators: b.Coordinators,
	}
	if reader.MustCatchUp(query) && !b.Replication.Recovery().Recovering {
		reader.Noted = b.Witness.CatchUp(query.GetMark() != nil && b.Ordering != nil, b.point)
	}
	// This comes before the view is taken, so a write that has left the firm ones is in the view.
	if scope, mustWait := reader.ScopeOf(query, b.Replication.FirmObjects()); mustWait {
		isClear := b.Replication.AwaitRead(scope, isWaiting)
		if !isClear {
			return replica.Unsettled(), nil
		}
	}
	view := from.View()
	defer view.Close()
	if b.Ordering != nil && (isForExport(query) || query.GetArchive() != nil) {
		ordered := b.Ordering.Store.View()
		defer ordered.Close()
		reader.Ordered = ordered
	}
	reply, err := reader.Answer(view, query)
	if status := reply.GetStatus(); status != nil {
		b.Health.Describe(status)
	}
	if state := reply.GetDeal(); state != nil {
		state.Problems = b.Deals.Problems(protocols.DealID(query.GetDeal().GetId()), len(state.GetIndexes()))
	}
	return reply, err
}

// point returns how far the server has come on its disk.
func (b *Backend) point() (p gset.Point) {
	view := b.Store.View()
	defer view.Close()
	p.Cut = replica.CutOf(view, b.Me.Committee())
	if b.Ordering != nil {
		p.Height = b.Ordering.Height()
	}
	return p
}

func isForExport(query *pb.Query) bool { return query.GetMark() != nil || query.GetSeal() != nil }

func (b *Backend) storeFor(query *pb.Query) (*store.Store, *protocols.Refusal) {
	signsOrdered := isForExport(query) || query.GetArchive() != nil ||
		query.GetOrdered() && (query.GetAttest() != nil || query.GetDetails() != nil)
	switch {
	case signsOrdered && b.Ordering != nil && b.Ordering.Health().Forked: // It would vouch for a fork.
		return nil, protocols.Refuse(protocols.NotYet, b.Ordering.Health().Problem)
	case !query.GetOrdered():
		return b.Store, nil
	case b.Ordering == nil:
		return nil, protocols.Refuse(protocols.Invalid, "ordered ledgers are off on this server")
	}
	return b.Ordering.Store, nil
}
