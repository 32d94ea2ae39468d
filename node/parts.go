package node

import (
	"math/rand/v2"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/admin"
	"github.com/bdso-project/bdso/node/internal/backend"
	"github.com/bdso-project/bdso/node/internal/changes"
	"github.com/bdso-project/bdso/node/internal/clients"
	"github.com/bdso-project/bdso/node/internal/deals"
	"github.com/bdso-project/bdso/node/internal/discovery"
	"github.com/bdso-project/bdso/node/internal/health"
	"github.com/bdso-project/bdso/node/internal/hooks"
	"github.com/bdso-project/bdso/node/internal/lag"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/ordering"
	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/internal/witness"
	"github.com/bdso-project/bdso/protocols/replica"
)

// parts are those of a server's that must be started. Each is handed only what is built before it.
type parts struct {
	mesh        *links.Mesh
	discovery   *discovery.Service
	replication *replication.Service
	// ordering is nil if ordered ledgers are off.
	ordering *ordering.Service
	deals    *deals.Service
	health   *health.Monitor
}

// serving returns a member's role.
func (t *term) serving() (role, error) {
	p, err := t.buildParts()
	if err != nil {
		return role{}, err
	}
	return role{func() { p.start(t.tasks) }, p.health.Ready}, nil
}

// buildParts reads the stores, and gives the host its handlers. Nothing runs yet.
func (t *term) buildParts() (_ *parts, err error) {
	c, me, h, group, stores, addresses := t.config, t.me, t.host, t.tasks, t.stores, t.book
	edges := c.Hooks.Edges(hooks.Server{Me: me, Access: t.access, Tasks: group})
	rules, reckless := edges.Rules(t.access)
	lags := lag.NewTracker(me.Committee(), me.Self)
	feed := new(changes.Feed)
	p := &parts{
		mesh: &links.Mesh{
			Me: me, Host: h, Addresses: addresses, Tasks: group, Process: transport.Process(rand.Uint64()),
		},
	}

	p.discovery, err = discovery.New(discovery.Config{
		Me: me, Host: h, Addresses: addresses, Tasks: group, Lag: lags,
		ClusterFile: t.clusterFile, Announce: t.settings.Announce, NoGossip: t.settings.NoGossip,
	})
	if err != nil {
		return nil, err
	}

	broadcast := p.mesh.Offer(replication.Links())
	p.replication, err = replication.New(replication.Config{
		Me: me, Home: c.Home, Access: rules, Reckless: reckless, Store: stores.main,
		Network: edges.Broadcast(broadcast), ChangeNetwork: p.mesh.Offer(replication.ChangeLinks()),
		Follow: addresses.Follow, Connected: p.discovery.Refresh, Arriving: p.mesh.Arriving,
		Tasks: group, Metrics: t.metrics, Lag: lags, Changes: feed,
	})
	if err != nil {
		return nil, err
	}

	var orderHealth func() replica.OrderHealth
	if stores.ordered != nil {
		p.ordering, err = ordering.New(ordering.Config{
			Me: me, Home: c.Home, Store: stores.ordered, Recovery: p.replication.Recovery,
			Voting: edges.Voting(ordering.OfferVoting(p.mesh)), Relay: ordering.OfferRelay(p.mesh),
			Arriving: p.mesh.Arriving, Hold: p.replication.Hold,
			Tasks: group, Metrics: t.metrics, Changes: feed,
		})
		if err != nil {
			return nil, err
		}
		orderHealth = p.ordering.Health
	}

	p.deals = deals.New(deals.Config{
		Me: me, Home: c.Home, Targets: c.Targets, Access: t.access, Coordinators: t.coordinators, Addresses: addresses,
		Store: stores.main, OrderedStore: stores.ordered, Tasks: group, Carried: p.replication.Carried,
	})

	p.health = &health.Monitor{
		Me: me, Version: Version(), Stores: stores.all, Changes: feed, Lag: lags,
		Reaches: broadcast.Reaches, Recovery: p.replication.Recovery, Ordering: orderHealth,
		Hold: p.replication.Hold, Twinned: broadcast.Twinned, Differing: p.discovery.Differing,
	}
	p.health.AddGauges(t.metrics)

	calls := &backend.Backend{
		Me: me, Access: rules, Store: stores.main, Coordinators: t.coordinators, IsOrderingShelved: stores.isShelved,
		Replication: p.replication, Ordering: p.ordering, Deals: p.deals, Health: p.health,
		Witness: witness.New(me, addresses, group), Handover: t.handover(),
	}
	server := clients.Serve(clients.Config{
		Me: me, Host: edges.ClientHost(h), Backend: edges.Backend(calls), Access: t.access,
		Tasks: group, Metrics: t.metrics, Changes: feed, DiskFull: p.health.DiskFull,
		IsGuest: func(key identity.PublicKey) bool { return p.replication.Offers().Involves(key) },
	})
	admin.Serve(server, admin.Disks{Me: me, Home: c.Home, Stores: stores.all})
	return p, nil
}

func (p *parts) start(group *tasks.Group) {
	p.health.LogChanges(group)
	p.discovery.Start()
	var orderer replication.Orderer
	if p.ordering != nil {
		orderer = p.ordering
		p.ordering.Start()
	}
	p.replication.Start(p.deals.Carry, orderer)
	p.deals.Start()
	p.mesh.Start()
}
