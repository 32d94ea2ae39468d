// Package node is the bdso server. It only wires the parts together; each is a package under internal, and
// docs/architecture.md shows how a write goes through them.
package node

import (
	"cmp"
	"sync"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/health"
	"github.com/bdso-project/bdso/node/internal/hooks"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
)

var log = logging.Logger("bdso/node")

// Config says which server to run.
type Config struct {
	// Home holds the server's key, cluster file, settings, access rules and data.
	Home configs.Home
	// Override replaces those of the home's settings for which it is not zero.
	Override configs.Node
	// Targets are targets of the user's own that the server carries the legs of deals to.
	Targets []client.Target
	// Hooks is for this module's test clusters.
	Hooks *hooks.Hooks
}

// A Node is a running server.
type Node struct {
	me     membership.Membership
	tasks  *tasks.Group
	stores *stores
	host   host.Host
	health *health.Monitor
	close  func() error
}

// Start starts a server. It returns once the server listens, whether or not any
// other member can be reached.
func Start(c Config) (*Node, error) {
	s, err := c.readSetup()
	if err != nil {
		return nil, err
	}
	n := &Node{me: s.me, tasks: tasks.NewGroup()}
	n.stores = newStores(n.tasks)
	n.close = sync.OnceValue(n.stop)
	if err := n.start(c, s); err != nil {
		_ = n.Close()
		return nil, err
	}
	return n, nil
}

func (n *Node) start(c Config, s *setup) (err error) {
	c.Hooks = cmp.Or(c.Hooks, new(hooks.Hooks))
	if err := n.stores.open(c.Home, s.me, c.Hooks.Disk); err != nil {
		return err
	}
	n.host, err = transport.NewHost(s.me.Key, s.me.Cluster)
	if err != nil {
		return err
	}
	p, err := buildParts(c, s, n.tasks, n.stores, n.host)
	if err != nil {
		return err
	}
	n.health = p.health

	// Every handler is in place, so others may connect.
	if err := transport.Listen(n.host, s.settings.Listen); err != nil {
		return err
	}
	if err := p.health.ListenHTTP(n.tasks, s.settings, p.metrics.Registry); err != nil {
		return err
	}
	p.start(n.tasks)
	return nil
}

// stop undoes start, in reverse.
func (n *Node) stop() error {
	n.tasks.Stop(nil)
	var hostErr error
	n.stores.stopWaiting()
	if n.host != nil {
		hostErr = n.host.Close() // It ends the streams that tasks are waiting on.
	}
	storesErr := n.stores.close()
	return cmp.Or(n.tasks.Failure(), storesErr, hostErr)
}

// Name returns the server's name in the cluster file.
func (n *Node) Name() string { return n.me.Name() }

// Cluster returns the cluster that the server belongs to.
func (n *Node) Cluster() *configs.Cluster { return n.me.Cluster }

// Addresses returns where the server listens.
func (n *Node) Addresses() []multiaddr.Multiaddr { return n.host.Network().ListenAddresses() }

// Ready returns why the server could not take its part in a write just now, or nil.
func (n *Node) Ready() error { return n.health.Ready() }

// Done is closed when the server stops, by [Node.Close] or because its storage has
// failed.
func (n *Node) Done() <-chan struct{} { return n.tasks.Context().Done() }

// Close stops the server, and returns the failure that stopped it first, if any.
// All that it has acknowledged is already on disk.
func (n *Node) Close() error { return n.close() }
