package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/access"
	"github.com/bdso-project/bdso/node/internal/admin"
	"github.com/bdso-project/bdso/node/internal/discovery"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/protocols/deal"
)

// Settings returns the settings that a server would run with: the home's, overridden by the
// config's, with the default for where to listen filled in if the home has a cluster.
func (c Config) Settings() (configs.Node, error) {
	s, err := c.Home.Node()
	if err != nil {
		return s, err
	}
	o := c.Override
	if len(o.Listen) > 0 {
		s.Listen = o.Listen
	}
	if len(o.Announce) > 0 {
		s.Announce = o.Announce
	}
	if len(o.Bootstrap) > 0 {
		s.Bootstrap = o.Bootstrap
	}
	s.ClusterID = cmp.Or(o.ClusterID, s.ClusterID)
	s.HTTP = cmp.Or(o.HTTP, s.HTTP)
	s.Profiling = s.Profiling || o.Profiling
	s.NoGossip = s.NoGossip || o.NoGossip
	if len(s.Listen) == 0 {
		s.Listen = discovery.DefaultListen(c.publicAddresses(s))
	}
	return s, s.Check()
}

// publicAddresses returns where others look for the server, if that is known.
func (c Config) publicAddresses(s configs.Node) []multiaddr.Multiaddr {
	if len(s.Announce) > 0 {
		return s.Announce
	}
	me, _, err := c.membership()
	if err != nil {
		return nil
	}
	return me.Seat.Addresses
}

// Bootstrap gives a member's home its cluster file, from the bootstrap peers, if it has none. It keeps
// trying until one of them answers or the context ends, and reports whether it fetched the file.
func Bootstrap(ctx context.Context, c Config) (fetched bool, err error) {
	settings, err := c.Settings()
	if err != nil {
		return false, err
	}
	c.lookForLaterEpoch(ctx, settings.Bootstrap)
	if _, err := c.Home.Cluster(); !errors.Is(err, fs.ErrNotExist) || len(settings.Bootstrap) == 0 {
		return false, err
	}
	key, err := c.Home.Key()
	if err != nil {
		return false, err
	}
	isSelf := func(s configs.Server) bool { return s.Key == key.Public() }
	peers := slices.DeleteFunc(slices.Clone(settings.Bootstrap), isSelf)
	reminder := time.AfterFunc(3*time.Second, func() {
		log.Infof("still waiting for a bootstrap peer to send the cluster file")
	})
	defer reminder.Stop()
	cluster, err := client.Discover(ctx, peers, settings.ClusterID)
	if err != nil {
		return false, err
	}
	if _, isMember := cluster.Committee().Member(key.Public()); !isMember && c.Plan == "" {
		const format = "the key in %s, %s, is not a member of cluster %s: only members can serve"
		return false, fmt.Errorf(format, c.Home.KeyPath(), key, cluster.ID())
	}
	return true, c.Home.CreateCluster(cluster)
}

// A setup is all that a server reads from its home before it opens its stores.
type setup struct {
	// me has the cluster with the addresses of the bootstrap peers, and clusterFile has it without.
	me           membership.Membership
	clusterFile  []byte
	settings     configs.Node
	access       *access.Live
	coordinators *deal.Coordinators
	// plan is nil unless the server is yet to become a member.
	plan *configs.Plan
}

func (c Config) readSetup() (*setup, error) {
	me, plan, err := c.membership()
	if err == nil && plan != nil {
		err = adopt(c.Home, plan)
	}
	if err != nil {
		return nil, err
	}
	settings, err := c.Settings()
	if err != nil {
		return nil, err
	}
	id := me.Cluster.ID()
	if pin := settings.ClusterID; pin != (identity.ClusterID{}) && pin != id {
		return nil, fmt.Errorf("%s describes another cluster, %s, than the pinned %s", c.Home.ClusterPath(), id, pin)
	}
	clusterFile := me.Cluster.Encode()
	// A later term must not fail on a peer that was only in the plan that has lost.
	if strangers := strangersAmong(settings.Bootstrap, me.Cluster, plan); len(strangers) > 0 && c.later == nil {
		return nil, fmt.Errorf("bootstrap peer %s is a server of another cluster than this home's, %s, which is "+
			"never replaced: use another --home. If it is a new member, start it first", strangers[0].Key, id)
	}
	for _, peer := range settings.Bootstrap {
		me.Cluster = me.Cluster.WithAddresses(peer)
	}
	if err := admin.CheckRestored(c.Home); err != nil {
		return nil, err
	}
	rules, err := access.Load(c.Home)
	if err != nil {
		return nil, err
	}
	coordinators, err := c.Home.Coordinators()
	return &setup{
		me: me, plan: plan, clusterFile: clusterFile, settings: settings, access: rules, coordinators: coordinators,
	}, err
}
