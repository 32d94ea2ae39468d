package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// errOutdated ends whatever was under way in a view that a later one has replaced.
var errOutdated = errors.New("the cluster's members have changed")

// A view is all of a client that belongs to one epoch.
type view struct {
	cluster   *configs.Cluster
	committee *identity.Committee
	host      host.Host
	book      *transport.AddressBook
	tasks     *tasks.Group
	servers   *rounds.Servers
	newsroom  newsroom
	// These say whom to ask first for a write and for records.
	writers, sources *rounds.Ranking
}

// adopt makes a cluster's epoch the client's.
func (c *Client) adopt(cluster *configs.Cluster) (_ *view, err error) {
	committee := cluster.Committee()
	v := &view{
		cluster: cluster, committee: committee, tasks: tasks.NewGroup(),
		writers: rounds.NewRanking(committee), sources: rounds.NewRanking(committee),
	}
	// The connections are made with a throwaway key, which the real one vouches
	// for. So a server's own key can be used, and any number of clients can share one.
	v.host, err = transport.NewHost(identity.GenerateKey(), cluster)
	if err != nil {
		return nil, err
	}
	v.book = transport.NewAddressBook(v.host, cluster, c.addressCache)
	v.servers = rounds.New(rounds.Config{
		Committee: committee, Open: v.book.AsClient(c.key), Tasks: v.tasks, Timeout: c.timeout,
		Observe: func(m identity.Member, kind protocols.LieKind) { c.observations.note(committee.Key(m), kind) },
	})
	c.current.Store(v)
	return v, nil
}

func (c *Client) view() *view { return c.current.Load() }

// follow replaces the view at each change of members, and closes the last when the client closes.
func (c *Client) follow() {
	for v := c.view(); ; {
		select {
		case <-v.book.Outdated():
		case <-c.tasks.Context().Done():
			c.closeErr = v.close(nil)
			return
		}
		later := v.book.Later()
		if err := configs.UpdateCluster(c.clusterPath, later); err != nil {
			c.warn(fmt.Sprintf("the cluster's members have changed, and its file cannot be updated: %v", err))
		}
		next, err := c.adopt(later)
		if err != nil {
			c.warn(fmt.Sprintf("cannot follow the cluster's members: %v", err))
			c.closeErr = v.close(nil)
			return
		}
		_ = v.close(errOutdated)
		v = next
	}
}

func (v *view) close(cause error) error {
	v.tasks.Stop(cause)
	err := v.host.Close()
	v.tasks.Wait()
	return err
}

// ended returns why the view can no longer be used, or nil.
func (v *view) ended() error {
	if v.tasks.Context().Err() == nil {
		return nil
	}
	if failure := v.tasks.Failure(); failure != nil {
		return failure
	}
	return ErrClosed
}

// awaitSuccessor returns nil at once unless a later epoch is known of. Then it waits for the view to end.
func (v *view) awaitSuccessor(ctx context.Context) error {
	if v.book.Later() == nil {
		return nil
	}
	select {
	case <-v.tasks.Context().Done():
		return v.ended()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// inEpoch runs a step that must keep to one epoch, and runs it afresh if that ends first.
func (c *Client) inEpoch(step func(*view) error) error {
	for {
		if err := step(c.view()); !errors.Is(err, errOutdated) {
			return err
		}
	}
}

// askAll runs an exchange with all servers, and returns it.
func askAll[E protocols.Exchange](ctx context.Context, c *Client, begin func(*identity.Committee) E) (E, error) {
	return askWith(ctx, c, func(*rounds.Plan) {}, begin)
}

// askWith is like askAll, with some change to the plan.
func askWith[E protocols.Exchange](
	ctx context.Context, c *Client, adjust func(*rounds.Plan), begin func(*identity.Committee) E,
) (exchange E, _ error) {
	err := c.inEpoch(func(v *view) error {
		p := v.askAll()
		adjust(&p)
		exchange = begin(v.committee)
		_, err := v.run(ctx, p, exchange)
		return err
	})
	return exchange, err
}
