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
	mu    sync.Mutex
	byKey map[identity.PublicKey]Observations
}

func (o *observations) note(server identity.PublicKey, kind protocols.LieKind) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.byKey[server] == nil {
		o.byKey[server] = Observations{}
	}
	o.byKey[server][kind]++
}

// Observed returns what this client has seen of a server, since it was made. That is nil for a correct one.
func (c *Client) Observed(server identity.PublicKey) Observations {
	c.observations.mu.Lock()
	defer c.observations.mu.Unlock()
	return maps.Clone(c.observations.byKey[server])
}

var accusationsQuery = pb.Marshal(&pb.Query{Of: &pb.Query_Accusations{Accusations: &pb.Empty{}}})

// weighAccusations asks every server that has answered, since an accuser may keep back what excuses the accused.
func (v *view) weighAccusations(ctx context.Context, statuses []ServerStatus) {
	ctx, cancel := context.WithTimeout(ctx, statusGrace)
	defer cancel()
	replies := make([]*pb.Reply, v.committee.N())
	var group sync.WaitGroup
	for _, s := range statuses {
		if m, _ := v.committee.Member(s.Key); s.Reachable {
			group.Go(func() { replies[m], _ = v.servers.Reads[m].Once(ctx, accusationsQuery) })
		}
	}
	group.Wait()
	dossier := replica.NewDossier(v.committee)
	for m, reply := range replies {
		if err := dossier.Add(reply.GetAccusations()); err != nil {
			v.servers.Observe(identity.Member(m), protocols.Corrupt)
		}
	}
	for i := range statuses {
		s := &statuses[i]
		m, _ := v.committee.Member(s.Key)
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
