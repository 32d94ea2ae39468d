package node

import (
	"math/rand/v2"

	"github.com/libp2p/go-libp2p/core/host"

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
	"github.com/bdso-project/bdso/node/internal/metrics"
	"github.com/bdso-project/bdso/node/internal/ordering"
	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/internal/witness"
	"github.com/bdso-project/bdso/protocols/replica"
)

// parts are those of a server's that must be started. Each is handed only what is built before it.
type parts struct {
	metrics     *metrics.Metrics
	mesh        *links.Mesh
	discovery   *discovery.Service
	replication *replication.Service
	// ordering is nil if ordered ledgers are off.
	ordering *ordering.Service
	deals    *deals.Service
	health   *health.Monitor
}

// buildParts reads the stores, and gives the host its handlers. Nothing runs yet.
func buildParts(c Config, s *setup, group *tasks.Group, stores *stores, h host.Host) (_ *parts, err error) {
	me := s.me
	edges := c.Hooks.Edges(hooks.Server{Me: me, Access: s.access, Tasks: group})
	rules, reckless := edges.Rules(s.access)
	addresses := transport.NewAddressBook(h, me.Cluster, c.Home.AddressesPath())
	lags := lag.NewTracker(me.Committee(), me.Self)
	feed := new(changes.Feed)
	p := &parts{
		metrics: metrics.New(),
		mesh: &links.Mesh{
			Me: me, Host: h, Addresses: addresses, Tasks: group, Process: transport.Process(rand.Uint64()),
		},
	}

	p.discovery, err = discovery.New(discovery.Config{
		Me: me, Host: h, Addresses: addresses, Tasks: group, Lag: lags,
		ClusterFile: s.clusterFile, Announce: s.settings.Announce, NoGossip: s.settings.NoGossip,
	})
	if err != nil {
		return nil, err
	}

	broadcast := p.mesh.Offer(replication.Links())
	p.replication, err = replication.New(replication.Config{
		Me: me, Home: c.Home, Access: rules, Reckless: reckless, Store: stores.main,
		Network: edges.Broadcast(broadcast), Connected: p.discovery.Refresh, Arriving: p.mesh.Arriving,
		Tasks: group, Metrics: p.metrics, Lag: lags, Changes: feed,
	})
	if err != nil {
		return nil, err
	}

	var orderHealth func() replica.OrderHealth
	if stores.ordered != nil {
		p.ordering, err = ordering.New(ordering.Config{
			Me: me, Home: c.Home, Store: stores.ordered, Recovery: p.replication.Recovery,
			Voting: edges.Voting(ordering.OfferVoting(p.mesh)), Relay: ordering.OfferRelay(p.mesh),
			Arriving: p.mesh.Arriving,
			Tasks:    group, Metrics: p.metrics, Changes: feed,
		})
		if err != nil {
			return nil, err
		}
		orderHealth = p.ordering.Health
	}

	p.deals = deals.New(deals.Config{
		Me: me, Home: c.Home, Targets: c.Targets, Access: s.access,
		Store: stores.main, OrderedStore: stores.ordered, Tasks: group, Carried: p.replication.Carried,
	})

	p.health = &health.Monitor{
		Me: me, Version: Version(), Stores: stores.all, Changes: feed, Lag: lags,
		Reaches: broadcast.Reaches, Recovery: p.replication.Recovery, Ordering: orderHealth,
		Twinned: broadcast.Twinned, Differing: p.discovery.Differing,
	}
	p.health.AddGauges(p.metrics)

	calls := &backend.Backend{
		Me: me, Access: rules, Store: stores.main,
		Replication: p.replication, Ordering: p.ordering, Deals: p.deals, Health: p.health,
		Witness: witness.New(me, addresses, group),
	}
	server := clients.Serve(clients.Config{
		Me: me, Host: edges.ClientHost(h), Backend: edges.Backend(calls), Access: s.access,
		Tasks: group, Metrics: p.metrics, Changes: feed, DiskFull: p.health.DiskFull,
	})
	admin.Serve(server, admin.Disks{Me: me, Home: c.Home, Stores: stores.all})
	return p, nil
}

func (p *parts) start(group *tasks.Group) {
	p.health.LogChanges(group)
	p.discovery.Start()
	p.replication.Start(p.deals.Carry)
	if p.ordering != nil {
		p.ordering.Start()
	}
	p.mesh.Start()
}
