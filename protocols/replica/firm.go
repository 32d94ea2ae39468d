package replica

import (
	"crypto/sha256"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/firm"
	"github.com/bdso-project/bdso/protocols/internal/pool"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A ReadScope is what a query is about.
type ReadScope = firm.Scope

// MaxFirmRecords is the most records in a write that can be accepted firmly.
const MaxFirmRecords = firm.MaxRecords

// AcceptFirmly returns the reply to a request that [Replica.Submit] has just accepted, for a client that asks for a
// firm acceptance. It is the plain one if this server cannot give that.
func (r *Replica) AcceptFirmly(request *protocols.Request) *pb.Reply {
	e := r.pool.Pending(request.Digest)
	// A released member would answer no question, and a read might then wait for ever.
	if e == nil || !e.Endorsed || !r.recovery.IsAllWell() {
		return protocols.Accepted()
	}
	isFirm := r.firm.Accept(request, e.Place)
	if !isFirm {
		return protocols.Accepted()
	}
	// A server that loses its disk forgets its promise. It recovers only once it has stored what its witnesses had
	// promised before they knew of that. So promises count together only if they were given among the same lives.
	lives := sha256.Sum256(r.recovery.LaterLives())
	return &pb.Reply{Firm: lives[:16], Of: &pb.Reply_Accepted{Accepted: &pb.Empty{}}}
}

// FirmObjects returns the sets and ledgers that have a firm write which is not stored. The result never changes.
func (r *Replica) FirmObjects() map[protocols.Object]bool { return r.firm.Objects() }

// ScopeOf reports whether a query might deny a record of a firm write to one of some objects. If so, it must not be
// answered before [Replica.BeginRead] has released it.
func (r Reader) ScopeOf(q *pb.Query, firmObjects map[protocols.Object]bool) (_ ReadScope, mustWait bool) {
	if len(firmObjects) == 0 || q.GetOrdered() {
		return ReadScope{}, false
	}
	if head := q.GetHead(); head != nil { // With an index, it asks about an entry that is known to be stored.
		l, err := r.ledger(head.GetLedger())
		return ReadScope{Object: l}, err == nil && head.GetIndex() == 0 && firmObjects[l]
	}
	if absence := q.GetAbsence(); absence != nil {
		return r.scopeOfSet(absence.GetSet(), absence.GetIds(), firmObjects)
	}
	scope := q.GetPage().GetScope()
	if q.GetProbe() != nil {
		scope = q.GetProbe().GetScope()
	}
	if scope.GetNames() != nil || q.GetMark() != nil {
		return ReadScope{}, r.Access.AllowsSome(r.Caller, protocols.Read)
	}
	return r.scopeOfSet(scope.GetSet(), q.GetProbe().GetKeys(), firmObjects)
}

func (r Reader) scopeOfSet(text string, ids []byte, firmObjects map[protocols.Object]bool) (ReadScope, bool) {
	name, err := r.readable(text)
	set := protocols.Object{Kind: protocols.KindAdd, Name: name}
	records, _ := protocols.SplitHashes[protocols.RecordID](ids, gset.PageSize)
	return ReadScope{Object: set, Records: records}, err == nil && firmObjects[set]
}

// BeginRead makes a read wait. A call of release will show in [Output.Released]. If the read is not clear, it gets
// [Unsettled].
func (r *Replica) BeginRead(scope ReadScope, release func(isClear bool)) {
	r.Hurry()
	r.firm.Begin(scope, func(isClear bool) {
		r.out.Released = append(r.out.Released, func() { release(isClear) })
	})
}

// Unsettled returns the reply to a read that was released, and is not clear.
func Unsettled() *pb.Reply {
	return protocols.Refuse(protocols.NotYet,
		"it has yet to learn whether a write that it accepted has finished").Reply()
}

func (r *Replica) serveReads() {
	r.firm.Release()
	if q, isDue := r.firm.Ask(); isDue {
		// A member that says no must know of the same lives, or its later promise could count with a lost one.
		question := &pb.Votes{
			Question: uint64(q.Number), Doubted: protocols.JoinHashes(q.Writes), Lives: r.recovery.LaterLives(),
		}
		r.send(r.others, Echo, pb.Marshal(question))
	}
}

// onDoubted says no to each write that this server has not accepted firmly, and that f+1 have not endorsed.
func (r *Replica) onDoubted(from identity.Member, q firm.Question) {
	c := &r.peers[from].requester
	if len(q.Writes) == 0 || c.allowance <= 0 {
		return
	}
	c.allowance -= lookupCost * len(q.Writes)
	var denied []protocols.Digest
	for _, digest := range q.Writes {
		e := r.pool.Find(digest)
		isEndorsed := e != nil && gset.Stored(r.committee, e.Endorsers())
		if !isEndorsed && !r.firm.Has(digest) {
			denied = append(denied, digest)
		}
		if e != nil && e.Kind == protocols.KindAppend && c.allowance > 0 {
			c.allowance -= r.unblock(from, e)
		}
	}
	if len(denied) > 0 {
		answer := &pb.Votes{Question: uint64(q.Number), Denied: protocols.JoinHashes(denied)}
		r.send(from.Set(), Echo, pb.Marshal(answer))
	}
}

// unblock does what it can about an append that keeps a member's reads waiting, and returns what that cost.
func (r *Replica) unblock(member identity.Member, e *pool.Entry) (cost int) {
	isOpen := e.IsPending() || e.Parked
	if !isOpen || e.Endorsed || e.Endorsers().Has(r.self) { // This server is not what holds it up.
		return 0
	}
	request := r.state.Request(e.Held, e.Digest)
	if request == nil {
		return 0
	}
	rival, looked := r.appends.Rival(request)
	cost = len(request.Bytes) + lookupCost*looked
	if rival != nil {
		r.send(member.Set(), Supply, pb.Marshal(&pb.Supply{Requests: [][]byte{rival.Bytes}}))
		return cost + len(rival.Bytes)
	}
	// It may have been parked for the sake of a rival that has lost since.
	if e.Parked && r.isOwedSecond(e) {
		r.unpark(e, request)
	}
	return cost
}

// isOwedSecond reports whether this server must second a request whatever its own rules say. Reads may be waiting
// for an append that f+1 have endorsed, and a correct one of those has allowed it.
func (r *Replica) isOwedSecond(e *pool.Entry) bool {
	return e.Kind == protocols.KindAppend && e.Endorsers().Len() >= r.committee.OneCorrect()
}
