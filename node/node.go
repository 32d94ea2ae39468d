// Package node is the bdso server. It only wires the parts together; each is a package under internal, and
// docs/architecture.md shows how a write goes through them.
package node

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/hooks"
	"github.com/bdso-project/bdso/node/store"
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
	// Plan is the path of a plan that makes the server a member, if it is not one yet. It learns until then.
	Plan string
	// Hooks is for this module's test clusters.
	Hooks *hooks.Hooks
}

// A Node is a running server. It follows its cluster through changes of members.
type Node struct {
	term atomic.Pointer[term]
	// closing is ended by Close. done is closed when no further term will begin, and failure says why none could.
	closing context.Context
	done    chan struct{}
	failure error
	close   func() error
}

// Start starts a server. It returns once the server listens, whether or not any
// other member can be reached.
func Start(c Config) (*Node, error) {
	c.Hooks = cmp.Or(c.Hooks, new(hooks.Hooks))
	s, err := c.readSetup()
	if err != nil {
		return nil, err
	}
	first, err := startTerm(c, s)
	if err != nil {
		return nil, err
	}
	closing, beginClosing := context.WithCancel(context.Background())
	n := &Node{closing: closing, done: make(chan struct{})}
	n.term.Store(first)
	n.close = sync.OnceValue(func() error {
		beginClosing()
		<-n.done
		return cmp.Or(n.failure, n.term.Load().close())
	})
	go func() {
		defer close(n.done)
		n.failure = n.renewTerms(c)
	}()
	return n, nil
}

// lockPause is how long a server waits for a backup or a check that took the data directory between two terms.
const lockPause = 100 * time.Millisecond

// renewTerms starts the next term whenever one is over, until one fails or the node closes.
func (n *Node) renewTerms(c Config) error {
	for t := n.term.Load(); ; {
		select {
		case <-t.tasks.Context().Done():
		case <-n.closing.Done():
		}
		if n.closing.Err() != nil || !errors.Is(t.tasks.Failure(), errTermOver) {
			return nil
		}
		if err := t.close(); err != nil {
			return err
		}
		s, err := t.nextSetup()
		if err != nil {
			return err
		}
		next, err := startTerm(c, s)
		for ; errors.Is(err, store.ErrLocked); next, err = startTerm(c, s) {
			select {
			case <-time.After(lockPause):
			case <-n.closing.Done():
				return nil
			}
		}
		if err != nil {
			return err
		}
		t = next
		n.term.Store(t)
	}
}

// Name returns the server's name in the cluster file, or in its plan.
func (n *Node) Name() string { return n.term.Load().me.Name() }

// Cluster returns the cluster that the server belongs to, in its present epoch.
func (n *Node) Cluster() *configs.Cluster { return n.term.Load().me.Cluster }

// Addresses returns where the server listens.
func (n *Node) Addresses() []multiaddr.Multiaddr { return n.term.Load().addresses }

// Ready returns why the server could not take its part in a write just now, or nil.
func (n *Node) Ready() error { return n.term.Load().ready() }

// Done is closed when the server stops, by [Node.Close] or because its storage has
// failed.
func (n *Node) Done() <-chan struct{} { return n.done }

// Close stops the server, and returns the failure that stopped it first, if any.
// All that it has acknowledged is already on disk.
func (n *Node) Close() error { return n.close() }
