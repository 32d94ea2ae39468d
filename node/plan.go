package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/membership"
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
	planned, err := membership.LoadWith(c.Home, plan)
	if err != nil {
		return me, nil, fmt.Errorf("%w, and %s does not add it", err, c.Plan)
	}
	_, err = plan.Check(planned.Cluster)
	switch {
	case err == nil && isPlanned(plan, planned.Key.Public()):
		return planned, plan, nil
	case homeErr == nil:
		return me, nil, nil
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

// updatePatience is how long a server that seems to be no member asks whether it has become one.
const updatePatience = 3 * time.Second

func (c Config) lookForLaterEpoch(ctx context.Context) {
	asker, err := client.Open(c.Home, client.WithTimeout(updatePatience))
	if err == nil {
		_, _ = asker.Update(ctx) // If that fails, the server says that it is no member.
		_ = asker.Close()
	}
}

// adopt makes a home a server's, which carries legs to the plan's targets.
func adopt(home configs.Home, plan *configs.Plan) error {
	for _, target := range plan.Targets() {
		if _, err := home.Target(target.ID()); errors.Is(err, fs.ErrNotExist) {
			if err := home.AddTarget(target); err != nil {
				return err
			}
		}
	}
	err := configs.CreateFile(home.AccessPath(), new(configs.Access).Encode(), 0o644)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}
