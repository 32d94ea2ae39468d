package replica

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/pool"
	"github.com/bdso-project/bdso/protocols/internal/recovery"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A requester is a member as one that asks this server for things. Only its
// latest message of each kind waits, so it can neither grow a queue nor take
// more than its allowance of this server's time.
type requester struct {
	progress, want *Message
	allowance      int
	// asker is the last of its lives to ask for testimony, which it first did at askedAt. drained says that all
	// that this server had endorsed by then is delivered.
	asker   recovery.Life
	askedAt protocols.Tick
	drained bool
	// The testimony also waits as a read would, since a firm append takes more than f+1 endorsements to store.
	reading, cleared bool
}

func (r *Replica) refill() {
	for i := range r.peers {
		c := &r.peers[i].requester
		c.allowance = min(c.allowance+serveAllowance, serveAllowance)
	}
}

func (r *Replica) serve(member identity.Member) {
	c := &r.peers[member].requester
	if c.allowance <= 0 {
		return
	}
	if c.progress != nil {
		c.allowance -= r.resend(member, c.progress) + r.testify(member)
	}
	if c.want != nil {
		c.allowance -= r.supply(member, c.want)
	}
	c.progress = nil
	c.want = nil
}

// resend answers a member's progress, and returns what that cost.
func (r *Replica) resend(member identity.Member, m *Message) (cost int) {
	missed := r.broadcast.OnProgress(member, m.progress)
	if m.congested {
		return lookupCost * (len(m.progress) + len(missed.Readies))
	}
	for _, data := range missed.Sends {
		r.send(member.Set(), Send, data)
		cost += len(data)
	}
	r.sendVotes(member.Set(), missed.Echoes, missed.Readies)
	return cost + lookupCost*(len(m.progress)+len(missed.Echoes)+len(missed.Readies)+1)
}

// testify answers a member that is recovering, and returns what that cost.
func (r *Replica) testify(member identity.Member) (cost int) {
	c := &r.peers[member].requester
	asker, asks := r.recovery.Asker(member)
	if !asks || r.isPaused() { // The asker may have forgotten its part in this attempt.
		return 0
	}
	if asker != c.asker {
		c.asker = asker
		c.askedAt = r.now
		c.drained = false
		c.cleared = false
	}
	if !c.cleared && !c.reading {
		c.reading = true
		r.firm.Begin(ReadScope{}, func(isClear bool) {
			c.reading = false
			c.cleared = isClear && c.asker == asker
		})
		r.firm.Release()
	}
	if !c.drained {
		accepted := func(e *pool.Entry) bool { return r.pool.IsUnsent(e) && e.EndorsedAt <= c.askedAt }
		c.drained = !slices.ContainsFunc(r.pool.OldestFirst(), accepted)
	}
	if !c.drained || !c.cleared {
		return lookupCost * r.pool.Len()
	}
	testimony := pb.Marshal(r.recovery.Testify(asker, r.pool.Debt(member)))
	r.send(member.Set(), Supply, testimony)
	return len(testimony)
}

// supply answers a member's Want, and returns what that cost.
func (r *Replica) supply(member identity.Member, m *Message) (cost int) {
	reply := &pb.Supply{Id: m.id}
	size := 0
	records := 0
	for _, vote := range m.votes {
		if size >= supplyBytes {
			break
		}
		if data := r.state.Batch(vote); data != nil {
			reply.Batches = append(reply.Batches, data)
			size += len(data)
		}
	}
	for _, digest := range m.digests {
		if size >= supplyBytes || records >= supplyRecords {
			break
		}
		if e := r.pool.Find(digest); e != nil {
			if data := r.state.Encoded(e.Held, digest); data != nil {
				reply.Requests = append(reply.Requests, data)
				size += len(data)
				records += (protocols.RequestCost(data) - len(data) - protocols.RequestOverhead) / decodedRecord
			}
		}
	}
	r.send(member.Set(), Supply, pb.Marshal(reply))
	return size + decodedRecord*records + lookupCost*(len(m.votes)+len(m.digests)+1)
}
