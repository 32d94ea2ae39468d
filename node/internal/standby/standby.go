// Package standby runs a server that has no vote: one that learns, and one that has been removed.
package standby

import (
	"errors"
	"fmt"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/changes"
	"github.com/bdso-project/bdso/node/internal/clients"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/metrics"
	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/node/internal/targets"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

var log = logging.Logger("bdso/node")

// Config is what a server with no vote is made from.
type Config struct {
	Me           membership.Membership
	Handover     *targets.Handover
	Host         host.Host
	Addresses    *transport.AddressBook
	Tasks        *tasks.Group
	Metrics      *metrics.Metrics
	Access       protocols.Access
	Coordinators *deal.Coordinators
}

// ServeRemoved turns everyone away, and returns what it tells them. Whoever is in an earlier epoch is told of this one.
func ServeRemoved(c Config) error {
	notice := fmt.Errorf("it has been removed from cluster %s, which is in epoch %d", c.Me.Cluster.ID(),
		c.Me.Cluster.Epoch())
	c.serve(refuser{notice}, notice)
	return notice
}

func (c Config) serve(backend clients.Backend, reason error) *clients.Server {
	mesh := &links.Mesh{Me: c.Me, Host: c.Host, Addresses: c.Addresses, Tasks: c.Tasks}
	mesh.Accept(replication.Links().Channels[0].Protocol, func(_ links.Greeter, s *transport.Stream) {
		s.Dismiss(refuser{reason}.refusal())
	})
	return clients.Serve(clients.Config{
		Me: c.Me, Host: c.Host, Tasks: c.Tasks, Backend: backend, Access: c.Access, Metrics: c.Metrics,
		Changes: new(changes.Feed), DiskFull: func() bool { return false },
	})
}

var errLearning = errors.New("it is still learning what the cluster holds")

// A refuser is a [clients.Backend] that does nothing, for a reason.
type refuser struct{ reason error }

func (r refuser) refusal() *protocols.Refusal {
	return protocols.Refuse(protocols.NotYet, r.reason.Error())
}

func (r refuser) Submit(w *loop.Write) {
	w.Reply(r.refusal().Reply())
	w.Taken()
}

func (r refuser) SubmitParcel(_ []byte, w *loop.Write) (carrier identity.PublicKey) {
	r.Submit(w)
	return carrier
}

func (refuser) Hurry()              {}
func (refuser) Forget(*loop.Stream) {}

func (r refuser) Answer(identity.PublicKey, *pb.Query, func()) (*pb.Reply, error) {
	return r.refusal().Reply(), nil
}
