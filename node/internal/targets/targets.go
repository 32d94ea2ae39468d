// Package targets hands the list of a cluster's targets over at a change of members. The old members' promises to carry
// legs bind the new, so a target that is lost on the way would leave a deal half landed.
package targets

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// Adopt lists a plan's targets in a home. It does so once for each plan, so that a target stays removed.
func Adopt(home configs.Home, plan *configs.Plan) error {
	mark := home.Path("targets", ".plan-"+plan.ID().String())
	if _, err := os.Stat(mark); err == nil || len(plan.Targets()) == 0 {
		return nil
	}
	for _, target := range plan.Targets() {
		_, err := home.Target(target.ID()) // It also refuses another cluster's file.
		if errors.Is(err, fs.ErrNotExist) {
			err = home.AddTarget(target)
		} else if err == nil {
			_, err = configs.MergeCluster(home.TargetPath(target.ID()), target)
		}
		if err != nil {
			return err
		}
	}
	_ = configs.ReplaceFile(mark, nil, 0o644) // A directory that is read-only, and has them all, holds no change up.
	return nil
}

// recheck is how long a verdict stands. Whoever applies a plan asks many times a second.
const recheck = time.Second

// A Handover is one server's part. It is safe for concurrent use.
type Handover struct {
	Home configs.Home
	Key  identity.PublicKey

	mu      sync.Mutex
	judged  protocols.Digest
	at      time.Time
	verdict *protocols.Refusal
}

// Vet returns why the server cannot take part in a plan, or nil. An old member makes sure that the plan has its
// targets. A new one adopts them, before writes pause, since its own copy of the plan may be a draft.
func (h *Handover) Vet(plan *replica.Plan) *protocols.Refusal {
	if plan == nil {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if plan.ID != h.judged || time.Since(h.at) > recheck {
		h.verdict = nil
		if err := h.vet(plan); err != nil {
			h.verdict = protocols.Refuse(protocols.NotYet, err.Error())
		}
		h.judged = plan.ID
		h.at = time.Now()
	}
	return h.verdict
}

func (h *Handover) vet(checked *replica.Plan) error {
	plan, err := configs.PlanOf(checked)
	if err != nil {
		return err
	}
	listed, err := h.Home.Targets()
	if err != nil {
		return fmt.Errorf("it cannot list the plan's targets beside its own: %w", err)
	}
	if _, isOld := checked.Old.Member(h.Key); isOld {
		if lacking := plan.Lacks(listed); len(lacking) > 0 {
			return fmt.Errorf("the plan lacks a recent file of its target %s: propose it again from its home, or run "+
				"`cluster remove-target` there", lacking[0].ID())
		}
	}
	if _, isNew := checked.New.Member(h.Key); isNew {
		if err := Adopt(h.Home, plan); err != nil {
			return fmt.Errorf("it cannot list the plan's targets: %w", err)
		}
	}
	return nil
}
