package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/targets"
)

// membership returns who the server is. It returns the config's plan too, if that is yet to make it a member.
func (c Config) membership() (membership.Membership, *configs.Plan, error) {
	me, homeErr := membership.Load(c.Home)
	if c.Plan == "" && errors.Is(homeErr, membership.ErrNotMember) {
		return me, nil, fmt.Errorf("%w, and a new one begins with `bdso-peer serve --plan PLAN`", homeErr)
	}
	if c.Plan == "" || homeErr != nil && !errors.Is(homeErr, membership.ErrNotMember) {
		return me, nil, homeErr
	}
	plan, err := configs.LoadPlan(c.Plan)
	if homeErr == nil && (me.IsMember() || err != nil) { // It no longer needs the file.
		return me, nil, nil
	}
	if err != nil {
		return me, nil, err
	}
	seat, isAdded := plan.Find(me.Key.Public())
	_, err = plan.Check(me.Cluster)
	switch {
	case err == nil && isAdded:
		me.Seat = seat
		return me, plan, nil
	case homeErr == nil:
		return me, nil, nil
	case !isAdded:
		return me, nil, fmt.Errorf("%w, and %s does not add it", homeErr, c.Plan)
	}
	return me, nil, fmt.Errorf("%s: %w, so %w", c.Plan, err, membership.ErrNotMember)
}

// isPlanned reports whether there is a plan, and a key is among its members.
func isPlanned(plan *configs.Plan, key identity.PublicKey) (found bool) {
	if plan != nil {
		_, found = plan.Find(key)
	}
	return found
}

// strangersAmong returns the peers that neither the cluster nor the plan knows of.
func strangersAmong(peers []configs.Server, cluster *configs.Cluster, plan *configs.Plan) []configs.Server {
	return slices.DeleteFunc(slices.Clone(peers), func(s configs.Server) bool {
		return cluster.Committee().WasMember(s.Key) || isPlanned(plan, s.Key)
	})
}

// updatePatience is how long a server waits to hear of a later epoch before it starts.
const updatePatience = 3 * time.Second

// lookForLaterEpoch updates the home's file if that lacks the server itself, or one of its bootstrap peers. If it still
// does, starting says so.
func (c Config) lookForLaterEpoch(ctx context.Context, peers []configs.Server) {
	me, plan, err := c.membership()
	isUnknown := errors.Is(err, membership.ErrNotMember)
	if err != nil && !isUnknown {
		return
	}
	strangers := strangersAmong(peers, me.Cluster, plan)
	if !isUnknown && len(strangers) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, updatePatience)
	defer cancel()
	var asks sync.WaitGroup
	defer asks.Wait()
	asks.Go(func() {
		if theirs, err := client.Discover(ctx, strangers, me.Cluster.ID()); err == nil {
			_ = configs.UpdateCluster(c.Home.ClusterPath(), theirs)
			cancel()
		}
	})
	if asker, err := client.Open(c.Home); err == nil {
		if _, err := asker.Update(ctx); err == nil {
			cancel()
		}
		_ = asker.Close()
	}
}

// consultPlan reads the plan afresh, as it may have gained targets with its first approval, or follow only the epoch
// that the server has just heard of. If the plan is for this server, it adopts that.
func (s *setup) consultPlan(c Config) error {
	plan, _ := configs.LoadPlan(c.Plan) // A server that cannot do without has said so at its start.
	if !isPlanned(plan, s.me.Key.Public()) {
		return nil
	}
	if _, err := plan.Check(s.me.Cluster); err == nil && !s.me.IsMember() {
		s.me.Seat, _ = plan.Find(s.me.Key.Public())
		s.plan = plan
	}
	if s.plan == nil && !plan.HasApplied(s.me.Cluster) {
		return nil
	}
	if err := targets.Adopt(c.Home, plan); err != nil {
		return err
	}
	err := configs.CreateFile(c.Home.AccessPath(), new(configs.Access).Encode(), 0o644)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}
