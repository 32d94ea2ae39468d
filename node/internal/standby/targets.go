package standby

import (
	"errors"
	"io/fs"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols/replica"
)

// AdoptTargets lists those of a plan's targets that a home lacks, since the old members' promises bind the new.
func AdoptTargets(home configs.Home, targets []*configs.Cluster) error {
	for _, target := range targets {
		if _, err := home.Target(target.ID()); errors.Is(err, fs.ErrNotExist) {
			if err := home.AddTarget(target); err != nil {
				return err
			}
		}
	}
	return nil
}

// adopt takes the targets of a plan that is being applied, before the server signs its cut. The server's own copy of
// the plan may be an earlier draft. The lock must be held.
func (l *Learner) adopt(plan *replica.Plan) error {
	if plan == nil || plan.ID == l.adopted || !plan.Involves(l.config.Me.Key.Public()) {
		return nil
	}
	var targets []*configs.Cluster
	for _, text := range plan.Proto().GetTargets() {
		target, err := configs.ParseCluster([]byte(text))
		if err != nil {
			return err
		}
		targets = append(targets, target)
	}
	if err := AdoptTargets(l.config.Home, targets); err != nil {
		return err
	}
	l.adopted = plan.ID
	return nil
}
