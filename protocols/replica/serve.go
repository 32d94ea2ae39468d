package replica

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A customer is a member as one that asks this server for things. Only its
// latest message of each kind waits, so it can neither grow a queue nor take
// more than its allowance of this server's time.
type customer struct {
	progress, want *Message
	allowance      int
}

func (r *Replica) refill() {
	for i := range r.peers {
		c := &r.peers[i].customer
		c.allowance = min(c.allowance+serveAllowance, serveAllowance)
	}
}

func (r *Replica) serve(member identity.Member) {
	c := &r.peers[member].customer
	if c.allowance <= 0 {
		return
	}
	if c.progress != nil {
		c.allowance -= r.resend(member, c.progress)
	}
	if c.want != nil {
		c.allowance -= r.supply(member, c.want)
	}
	c.progress, c.want = nil, nil
}

// resend answers a member's progress, and returns what that cost.
func (r *Replica) resend(member identity.Member, m *Message) (cost int) {
	missed := r.broadcast.OnProgress(member, m.progress)
	for _, data := range missed.Sends {
		r.send(member.Set(), Send, data)
		cost += len(data)
	}
	r.sendVotes(member.Set(), missed.Echoes, missed.Readies)
	return cost + lookupCost*(len(m.progress)+len(missed.Echoes)+len(missed.Readies)+1)
}

// supply answers a member's Want, and returns what that cost.
func (r *Replica) supply(member identity.Member, m *Message) (cost int) {
	reply, size := &pb.Supply{Id: m.id}, 0
	for _, vote := range m.votes {
		if size >= supplyBytes {
			break
		}
		if data := r.state.Batch(vote); data != nil {
			reply.Batches, size = append(reply.Batches, data), size+len(data)
		}
	}
	for _, digest := range m.digests {
		if size >= supplyBytes {
			break
		}
		if e := r.pool.find(digest); e != nil {
			if request := r.state.Request(e.Held, digest); request != nil {
				reply.Requests, size = append(reply.Requests, request.Bytes), size+len(request.Bytes)
			}
		}
	}
	r.send(member.Set(), Supply, pb.Marshal(reply))
	return size + lookupCost*(len(m.votes)+len(m.digests)+1)
}
