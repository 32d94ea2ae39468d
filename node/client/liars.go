package client

import (
	"context"
	"fmt"
	"maps"
	"sync"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// Observations counts the lies of each kind that a client has seen one server tell. It cannot prove them to others.
type Observations map[protocols.LieKind]uint64

type observations struct {
	mu       sync.Mutex
	byMember map[identity.Member]Observations
}

func (o *observations) note(m identity.Member, kind protocols.LieKind) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.byMember[m] == nil {
		o.byMember[m] = Observations{}
	}
	o.byMember[m][kind]++
}

// Observed returns what this client has seen of a server, since it was made. That is nil for a correct one.
func (c *Client) Observed(server identity.PublicKey) Observations {
	c.observations.mu.Lock()
	defer c.observations.mu.Unlock()
	m, isMember := c.committee.Member(server)
	if !isMember {
		return nil
	}
	return maps.Clone(c.observations.byMember[m])
}

var accusationsQuery = pb.Marshal(&pb.Query{Of: &pb.Query_Accusations{Accusations: &pb.Empty{}}})

// weighAccusations asks every server that has answered, since an accuser may keep back what excuses the accused.
func (c *Client) weighAccusations(ctx context.Context, statuses []ServerStatus) {
	ctx, cancel := context.WithTimeout(ctx, statusGrace)
	defer cancel()
	replies := make([]*pb.Reply, c.committee.N())
	var group sync.WaitGroup
	for _, s := range statuses {
		if m, _ := c.committee.Member(s.Key); s.Reachable {
			group.Go(func() { replies[m], _ = c.servers.Reads[m].Once(ctx, accusationsQuery) })
		}
	}
	group.Wait()
	dossier := replica.NewDossier(c.committee)
	for m, reply := range replies {
		if err := dossier.Add(reply.GetAccusations()); err != nil {
			c.observations.note(identity.Member(m), protocols.Corrupt)
		}
	}
	for i := range statuses {
		s := &statuses[i]
		m, _ := c.committee.Member(s.Key)
		charge, found := dossier.Against(m)
		const format = "it has signed two different batches as its number %d of incarnation %d"
		switch text := fmt.Sprintf(format, charge.Number, charge.Incarnation); {
		case !found:
		case charge.Excused || s.Unrecovered:
			s.Excused = text + ", and says that it had lost its disk"
		default:
			s.Caught = text
		}
	}
}
