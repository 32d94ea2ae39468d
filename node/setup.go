package node

import (
	"fmt"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/access"
	"github.com/bdso-project/bdso/node/internal/admin"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/protocols/deal"
)

// A setup is all that a server reads from its home before it opens its stores. It does so once: what has become of the
// files since must not stop it at a change of members.
type setup struct {
	// me has the cluster with the addresses of the bootstrap peers, which clusterFile gains only in a later epoch.
	me           membership.Membership
	clusterFile  []byte
	settings     configs.Node
	access       *access.Live
	coordinators *deal.Coordinators
	// plan is nil unless the server is yet to become a member.
	plan *configs.Plan
}

func (c Config) readSetup() (s setup, err error) {
	s.me, s.plan, err = c.membership()
	if err == nil {
		err = s.consultPlan(c)
	}
	if err == nil {
		s.settings, err = c.Settings()
	}
	if err != nil {
		return s, err
	}
	id := s.me.Cluster.ID()
	if pin := s.settings.ClusterID; pin != (identity.ClusterID{}) && pin != id {
		return s, fmt.Errorf("%s describes another cluster, %s, than the pinned %s", c.Home.ClusterPath(), id, pin)
	}
	if strangers := strangersAmong(s.settings.Bootstrap, s.me.Cluster, s.plan); len(strangers) > 0 {
		return s, fmt.Errorf("bootstrap peer %s is a server of another cluster than this home's, %s, which is "+
			"never replaced: use another --home. If it is a new member, start it first", strangers[0].Key, id)
	}
	s.locate()
	err = admin.CheckRestored(c.Home)
	if err == nil {
		s.access, err = access.Load(c.Home)
	}
	if err == nil {
		s.coordinators, err = c.Home.Coordinators()
	}
	return s, err
}

func (s *setup) locate() {
	s.clusterFile = s.me.Cluster.Encode()
	for _, peer := range s.settings.Bootstrap {
		s.me.Cluster = s.me.Cluster.WithAddresses(peer)
	}
}

// follow moves the setup on to a later epoch.
func (s *setup) follow(c Config, later *configs.Cluster) error {
	s.me = membership.Of(s.me.Key, later)
	s.plan = nil
	if err := s.consultPlan(c); err != nil {
		log.Errorf("%s: it cannot save its plan's targets: %v", s.me.Name(), err)
	}
	if s.plan == nil && !later.Committee().WasMember(s.me.Key.Public()) {
		const format = "another plan has begun epoch %d, which does not have this server: %w"
		return fmt.Errorf(format, later.Epoch(), membership.ErrNotMember)
	}
	s.locate()
	return nil
}
