package replica

import (
	"crypto/sha256"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/firm"
	"github.com/bdso-project/bdso/protocols/pb"
)

// These are what a server needs for the add in one round trip. Its rules are internal.
type (
	// A ReadScope is what a query is about.
	ReadScope = firm.Scope
	// A ReadNumber stands for a read that waits.
	ReadNumber = firm.Number
	// A ReadRelease ends that wait.
	ReadRelease = firm.Release
)

// MaxFirmRecords is the most records in an add that can be accepted firmly.
const MaxFirmRecords = firm.MaxRecords

// AcceptFirmly returns the reply to a request that [Replica.Submit] has just accepted, for a client that asks for a
// firm acceptance. It is the plain one if this server cannot give that.
func (r *Replica) AcceptFirmly(request *protocols.Request) *pb.Reply {
	e := r.pool.Pending(request.Digest)
	// A released member would answer no question, and a read might then wait for ever.
	if request.Kind != protocols.KindAdd || e == nil || !e.Endorsed || !r.recovery.IsAllWell() {
		return protocols.Accepted()
	}
	isFirm := r.firm.Accept(request, e.Place)
	if !isFirm {
		return protocols.Accepted()
	}
	// A server that loses its disk forgets its promise. It recovers only once it has stored what its witnesses had
	// accepted before they knew of that. So promises count together only if they were given among the same lives.
	lives := sha256.Sum256(r.recovery.LaterLives())
	return &pb.Reply{Firm: lives[:16], Of: &pb.Reply_Accepted{Accepted: &pb.Empty{}}}
}

// FirmSets returns the sets that have a firm add which is not stored. The result never changes.
func (r *Replica) FirmSets() map[protocols.Name]bool { return r.firm.Sets() }

// ScopeOf reports whether a query might deny a record of a firm add in one of some sets. If so, it must not be answered
// before [Replica.BeginRead] has been called and the read is released.
func (r Reader) ScopeOf(q *pb.Query, firmSets map[protocols.Name]bool) (_ ReadScope, mustWait bool) {
	scope := q.GetPage().GetScope()
	if q.GetProbe() != nil {
		scope = q.GetProbe().GetScope()
	}
	if len(firmSets) == 0 || q.GetOrdered() {
		return ReadScope{}, false
	}
	if scope.GetNames() != nil {
		return ReadScope{}, r.Access.AllowsSome(r.Caller, protocols.Read)
	}
	set, err := r.readable(scope.GetSet())
	records, _ := protocols.SplitHashes[protocols.RecordID](q.GetProbe().GetKeys(), gset.PageSize)
	return ReadScope{Set: set, Records: records}, err == nil && firmSets[set]
}

// BeginRead makes a read wait. It will show in [Output.Released].
func (r *Replica) BeginRead(scope ReadScope) ReadNumber { return r.firm.Begin(scope) }

// Unsettled returns the reply to a read that was released, and is not clear.
func Unsettled() *pb.Reply {
	return protocols.Refuse(protocols.NotYet,
		"it has yet to learn whether an add that it accepted has finished").Reply()
}

func (r *Replica) serveReads() {
	r.out.Released = r.firm.Releases()
	if q, isDue := r.firm.Ask(); isDue {
		r.send(r.others, Echo, pb.Marshal(&pb.Votes{Question: uint64(q.Number), Doubted: protocols.JoinHashes(q.Adds)}))
	}
}

// onDoubted says no to each add that this server has neither stored nor accepted firmly.
func (r *Replica) onDoubted(from identity.Member, q firm.Question) {
	c := &r.peers[from].requester
	if len(q.Adds) == 0 || c.allowance <= 0 {
		return
	}
	c.allowance -= lookupCost * len(q.Adds)
	denied := slices.DeleteFunc(slices.Clone(q.Adds), func(digest protocols.Digest) bool {
		e := r.pool.Find(digest)
		return r.firm.Has(digest) || e != nil && gset.Stored(r.committee, e.Endorsers())
	})
	if len(denied) > 0 {
		r.send(from.Set(), Echo, pb.Marshal(&pb.Votes{
			Question: uint64(q.Number), Denied: protocols.JoinHashes(denied),
		}))
	}
}
