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
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/discovery"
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
