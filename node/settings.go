package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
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
	s.ClusterID, s.HTTP = cmp.Or(o.ClusterID, s.ClusterID), cmp.Or(o.HTTP, s.HTTP)
	s.Profiling, s.NoGossip = s.Profiling || o.Profiling, s.NoGossip || o.NoGossip
	if len(s.Listen) == 0 {
		if me, err := serverIn(c.Home); len(s.Announce) > 0 {
			s.Listen = defaultListen(s.Announce)
		} else if err == nil {
			s.Listen = defaultListen(me.cluster.Server(me.self).Addresses)
		}
	}
	return s, s.Check()
}

// A membership is a server's key, and its place in its cluster.
type membership struct {
	key     *identity.Key
	cluster *configs.Cluster
	self    identity.Member
}

func serverIn(home configs.Home) (m membership, err error) {
	if m.key, err = home.Key(); err != nil {
		return m, err
	}
	if m.cluster, err = home.Cluster(); err != nil {
		return m, err
	}
	var isMember bool
	if m.self, isMember = m.cluster.Committee().Member(m.key.Public()); !isMember {
		return m, fmt.Errorf("the key in %s, %s, is not a member of the cluster in %s: only members can serve", home.KeyPath(), m.key, home.ClusterPath())
	}
	return m, nil
}

// Bootstrap gives a member's home its cluster file, from the bootstrap peers, if it has none. It keeps
// trying until one of them answers or the context ends, and reports whether it fetched the file.
func Bootstrap(ctx context.Context, c Config) (fetched bool, err error) {
	settings, err := c.Settings()
	if err != nil {
		return false, err
	}
	if _, err := c.Home.Cluster(); !errors.Is(err, fs.ErrNotExist) || len(settings.Bootstrap) == 0 {
		return false, err
	}
	key, err := c.Home.Key()
	if err != nil {
		return false, err
	}
	peers := slices.DeleteFunc(slices.Clone(settings.Bootstrap), func(s configs.Server) bool { return s.Key == key.Public() })
	defer time.AfterFunc(3*time.Second, func() { log.Infof("still waiting for a bootstrap peer to send the cluster file") }).Stop()
	cluster, err := client.Discover(ctx, peers, settings.ClusterID)
	if err != nil {
		return false, err
	}
	if _, isMember := cluster.Committee().Member(key.Public()); !isMember {
		return false, fmt.Errorf("the key in %s, %s, is not a member of cluster %s: only members can serve", c.Home.KeyPath(), key, cluster.ID())
	}
	return true, c.Home.CreateCluster(cluster)
}

func (n *Node) load(c Config) (err error) {
	if n.membership, err = serverIn(c.Home); err != nil {
		return err
	}
	if n.settings, err = c.Settings(); err != nil {
		return err
	}
	if pin := n.settings.ClusterID; pin != (identity.ClusterID{}) && pin != n.cluster.ID() {
		return fmt.Errorf("%s describes another cluster, %s, than the pinned %s", c.Home.ClusterPath(), n.cluster.ID(), pin)
	}
	n.home, n.committee, n.clusterFile = c.Home, n.cluster.Committee(), n.cluster.Encode()
	for _, peer := range n.settings.Bootstrap {
		if _, isMember := n.committee.Member(peer.Key); !isMember {
			return fmt.Errorf("bootstrap peer %s is a server of another cluster than this home's, %s, which is never replaced: use another --home", peer.Key, n.cluster.ID())
		}
		n.cluster = n.cluster.WithAddresses(peer)
	}
	n.access, err = newLiveAccess(c.Home)
	return err
}
