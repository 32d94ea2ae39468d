// Package node is the bdso server: a libp2p host, a store, and the loop that
// feeds the rules, saves, and only then sends.
package node

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/hooks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/replica"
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
	membership
	home        configs.Home
	clusterFile []byte
	committee   *identity.Committee
	settings    configs.Node
	access      *liveAccess
	store       *store.Store
	host        host.Host
	book        *transport.Book
	gossip      *gossip
	standing    *standing
	metrics     *metrics
	http        *http.Server
	lies        *lies
	loop        *loop
	links       []*link
	clients     *clients
	deals       *deals
	// stored counts the records and entries stored since the start.
	stored  atomic.Uint64
	changes changes
	// recovery is the replica's, as of its last sync.
	recovery atomic.Pointer[replica.Recovery]
	// ordering is nil if ordered ledgers are off.
	ordering *ordering
	// stores holds store, and the ordered ledgers' own.
	stores []*store.Store

	ctx  context.Context
	stop context.CancelCauseFunc
	// closed ends when there is nothing more to wait for: the server has shut down, or a
	// store has failed, in which case a goroutine may be stuck inside it for good.
	closed      context.Context
	stopWaiting context.CancelFunc
	// mu orders new goroutines before Close waits for them all.
	mu    sync.Mutex
	wg    sync.WaitGroup
	close func() error
}

// Start starts a server. It returns once the server listens, whether or not any
// other member can be reached.
func Start(c Config) (*Node, error) {
	n := new(Node)
	if err := n.load(c); err != nil {
		return nil, err
	}
	if c.Hooks == nil {
		c.Hooks = new(hooks.Hooks)
	}
	n.ctx, n.stop = context.WithCancelCause(context.Background())
	n.closed, n.stopWaiting = context.WithCancel(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	if err := n.open(c); err != nil {
		_ = n.Close()
		return nil, err
	}
	n.run()
	return n, nil
}

func (n *Node) open(c Config) (err error) {
	n.metrics, n.standing = newMetrics(), newStanding(n.committee, n.self)
	if n.store, err = n.openStore(c.Home.DataPath(), c.Hooks.Disk); err != nil {
		return err
	}
	n.lies = newLies(n, c.Hooks.Lie)
	if n.loop, err = newLoop(n); err != nil {
		return fmt.Errorf("cannot read data directory %s: %w", c.Home.DataPath(), err)
	}
	if n.cluster.Ordered() {
		if n.ordering, err = newOrdering(n, c); err != nil {
			return err
		}
	}
	n.publishRecovery(n.loop.replica.Recovery())
	if n.host, err = transport.NewHost(n.key, n.cluster); err != nil {
		return err
	}
	n.book, n.deals = transport.NewBook(n.host, n.cluster, c.Home.AddressesPath()), newDeals(n, c)
	n.attach()
	if !n.settings.NoGossip {
		if n.gossip, err = newGossip(n); err != nil {
			return err
		}
	}
	if err := transport.Listen(n.host, n.settings.Listen); err != nil {
		return err
	}
	n.book.Announce(n.key, n.announced())
	n.metrics.observe(n)
	return n.listenHTTP()
}

// attach gives the host its handlers, before anyone can connect.
func (n *Node) attach() {
	n.clients = newClients(n)
	n.offer(n.loop.broadcast)
	if n.ordering != nil {
		n.ordering.attach()
	}
	for _, job := range []chore{backupChore, checkChore} {
		n.handle(job.protocol, n.clients.serveChore(job))
	}
	n.handle(transport.JoinProtocol, n.serveDirectory)
	n.handle(transport.WatchProtocol, n.clients.serveWatch)
	n.handle(transport.WriteProtocol, n.clients.serveWrites)
	n.handle(transport.CarryProtocol, n.clients.serveParcels)
	n.handle(transport.ReadProtocol, n.clients.serveReads)
	n.host.Network().Notify(&network.NotifyBundle{
		ConnectedF: func(_ network.Network, conn network.Conn) {
			member, isMember := n.memberAt(conn)
			if !isMember {
				n.clients.conns.add(conn)
				return
			}
			for _, l := range n.links {
				if l.member == member {
					l.hurry()
				}
			}
		},
		DisconnectedF: func(_ network.Network, conn network.Conn) { n.clients.conns.remove(conn) },
	})
}

func (n *Node) run() {
	n.spawn(n.loop.run)
	n.spawn(n.keepAnnouncing)
	for _, l := range n.links {
		n.spawn(l.run)
	}
	n.spawn(func() {
		<-n.ctx.Done()
		n.deals.courier.Close()
	})
	if n.ordering != nil {
		n.ordering.Start()
		n.spawn(n.ordering.logTrouble)
		n.spawn(func() {
			<-n.ctx.Done()
			n.ordering.Close()
		})
	}
}

// openStore opens a store whose failure stops the server.
func (n *Node) openStore(dir string, disk vfs.FS) (*store.Store, error) {
	s, err := store.Open(dir, n.owner(), disk)
	if err != nil {
		return nil, err
	}
	n.stores = append(n.stores, s)
	go func() {
		select {
		case <-s.Failed():
			n.stop(s.Failure())
			n.stopWaiting()
		case <-n.closed.Done():
		}
	}()
	return s, nil
}

func (n *Node) others() identity.MemberSet { return n.committee.All().Without(n.self) }

// Name returns the server's name in the cluster file.
func (n *Node) Name() string { return n.cluster.Server(n.self).Name }

// Cluster returns the cluster that the server belongs to.
func (n *Node) Cluster() *configs.Cluster { return n.cluster }

// Addresses returns where the server listens.
func (n *Node) Addresses() []multiaddr.Multiaddr { return n.host.Network().ListenAddresses() }

// Done is closed when the server stops, by [Node.Close] or because its storage has
// failed.
func (n *Node) Done() <-chan struct{} { return n.ctx.Done() }

// Close stops the server, and returns the failure that stopped it first, if any.
// All that it has acknowledged is already on disk.
func (n *Node) Close() error { return n.close() }

// diskFull reports whether a write is waiting for room.
func (n *Node) diskFull() bool { return slices.ContainsFunc(n.stores, (*store.Store).Full) }
