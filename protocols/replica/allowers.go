package replica

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Members ask each other whether they allow a request in two cases: before one endorses what it has no room to be
// charged for, and before one delays a batch for what it has no room to charge.

// askAllowers sends this turn's questions. Any that is lost is asked again by whatever needed it.
func (r *Replica) askAllowers() {
	for some := range slices.Chunk(r.questions, maxVotes) {
		r.send(r.others, Echo, pb.Marshal(&pb.Votes{Asked: protocols.JoinHashes(some)}))
	}
	r.questions = nil
}

// onAsked says yes to a request that this server has allowed, even if its rules have changed since. It also does
// to one that a delivered batch names, which every server must hold anyway.
func (r *Replica) onAsked(from identity.Member, asked []protocols.Digest) {
	c := &r.peers[from].requester
	if len(asked) == 0 || c.allowance <= 0 {
		return
	}
	c.allowance -= lookupCost * len(asked)
	allowed := slices.DeleteFunc(slices.Clone(asked), func(digest protocols.Digest) bool {
		e := r.pool.Find(digest)
		return e == nil || !e.Allowed && len(e.Endorsements) == 0
	})
	if len(allowed) > 0 {
		r.send(from.Set(), Echo, pb.Marshal(&pb.Votes{Allowed: protocols.JoinHashes(allowed)}))
	}
}

func (r *Replica) onAllowed(from identity.Member, allowed []protocols.Digest) {
	for _, digest := range allowed {
		r.gathering.noteAllower(r.committee, digest, from)
		e := r.pool.Pending(digest)
		if e == nil || !e.Allowed || e.Allowers.Has(from) {
			continue
		}
		e.Allowers = e.Allowers.With(from)
		if e.Allowers.With(r.self).Len() == r.committee.MostlyCorrect() {
			r.reconsider(e)
		}
	}
}
