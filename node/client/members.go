package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/driver"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Update follows the cluster to its latest epoch, and returns it. Any other call follows it too. After an error, the
// cluster is the latest that is known of.
func (c *Client) Update(ctx context.Context) (*configs.Cluster, error) {
	_, err := c.rollCall(ctx, true) // Had the epoch ended, no quorum would be serving in it.
	return c.Cluster(), err
}

// A MemberState is what a member says that it is doing about changes of members.
type MemberState string

// The states of a member.
const (
	MemberUnreachable MemberState = "unreachable"
	// MemberOld runs a release that knows of no changes.
	MemberOld      MemberState = "needs upgrade"
	MemberServing  MemberState = "serving"
	MemberLearning MemberState = "learning"
	// MemberDraining takes no more writes, MemberHolding answers no reads either, and MemberSigned has signed the cut.
	MemberDraining MemberState = "draining"
	MemberHolding  MemberState = "holding"
	MemberSigned   MemberState = "signed"
)

// IsPaused reports whether the member takes no writes, for a change.
func (s MemberState) IsPaused() bool {
	return s == MemberDraining || s == MemberHolding || s == MemberSigned
}

var memberStates = map[pb.ChangeStage]MemberState{
	pb.ChangeStage_CHANGE_STAGE_OPEN:     MemberServing,
	pb.ChangeStage_CHANGE_STAGE_LEARNING: MemberLearning,
	pb.ChangeStage_CHANGE_STAGE_DRAINING: MemberDraining,
	pb.ChangeStage_CHANGE_STAGE_DRAINED:  MemberDraining,
	pb.ChangeStage_CHANGE_STAGE_HOLDING:  MemberHolding,
	pb.ChangeStage_CHANGE_STAGE_SIGNED:   MemberSigned,
}

// A Roll is a cluster in its latest epoch, with each member's own account of itself.
type Roll struct {
	Cluster *configs.Cluster
	States  map[identity.PublicKey]MemberState
}

// Members returns the cluster's members, along with an error unless a quorum of them has answered.
func (c *Client) Members(ctx context.Context) (Roll, error) {
	call, err := c.rollCall(ctx, false)
	roll := Roll{Cluster: call.cluster, States: map[identity.PublicKey]MemberState{}}
	for _, s := range call.cluster.Servers() {
		m, _ := call.cluster.Committee().Member(s.Key)
		roll.States[s.Key] = MemberUnreachable
		if state := call.states[m]; state != "" {
			roll.States[s.Key] = state
		}
	}
	return roll, err
}

var changeQuery = pb.Marshal(&pb.Query{Of: &pb.Query_Change{Change: new(pb.ChangeQuery)}})

// A rollCall is done once a quorum has answered; or if it wants them serving, once a quorum is.
type rollCall struct {
	cluster      *configs.Cluster
	wantsServing bool
	states       map[identity.Member]MemberState
}

func (c *Client) rollCall(ctx context.Context, wantsServing bool) (call *rollCall, _ error) {
	err := c.inEpoch(func(v *view) error {
		call = &rollCall{cluster: v.cluster, wantsServing: wantsServing, states: map[identity.Member]MemberState{}}
		p := v.askAll()
		p.Grace = statusGrace
		p.HearsRefusals = true
		_, err := v.run(ctx, p, call)
		if later := v.awaitSuccessor(ctx); later != nil {
			return later
		}
		return err
	})
	return call, err
}

func (r *rollCall) counts(m identity.Member) bool {
	return r.states[m] == MemberServing || r.states[m] == MemberOld || r.states[m] != "" && !r.wantsServing
}

func (r *rollCall) Ask(to identity.Member) []byte {
	if r.counts(to) {
		return nil
	}
	return changeQuery
}

func (r *rollCall) Hear(from identity.Member, reply *pb.Reply) error {
	state, isKnown := memberStates[reply.GetChange().GetStage()]
	switch refusal := protocols.RefusalIn(reply); {
	case refusal != nil && refusal.Code == protocols.Invalid:
		state = MemberOld
	case refusal != nil:
		return refusal
	case reply.GetChange() == nil || !isKnown:
		return protocols.ErrWrongReply
	}
	r.states[from] = state
	return nil
}

func (r *rollCall) Done() bool {
	count := 0
	for m := range r.states {
		if r.counts(m) {
			count++
		}
	}
	return count >= r.cluster.Committee().Quorum()
}

// Apply carries an approved plan out, and returns once the new epoch takes writes. The client's key must be that of an
// old or a new member. It is safe to repeat. Each step is described to progress, for people to read.
//
// A plan with too few approvals, or that a member cannot take, is [ErrRefused]. A change that stalls is [ErrNoQuorum],
// and the servers call it off.
func (c *Client) Apply(ctx context.Context, plan *configs.Plan, progress func(step string)) error {
	if _, err := plan.Check(c.Cluster()); err != nil && !plan.HasApplied(c.Cluster()) {
		if _, err := c.Update(ctx); err != nil {
			return err
		}
	}
	if v := c.view(); !plan.HasApplied(v.cluster) {
		if err := c.drive(ctx, v, plan, progress); err != nil {
			return err
		}
		if !plan.HasApplied(c.Cluster()) {
			return fmt.Errorf("%w: another plan has taken effect first: propose this one again", ErrRefused)
		}
	}
	progress("waiting for the new members to take writes")
	_, err := c.Update(ctx)
	return err
}

// drive returns nil once the view's epoch is over.
func (c *Client) drive(ctx context.Context, v *view, plan *configs.Plan, progress func(string)) error {
	checked, err := plan.Check(v.cluster)
	if err != nil {
		return invalid(err)
	}
	if err := checked.CheckApproved(); err != nil {
		return fmt.Errorf("%w: %w. Each member adds one with `bdso-peer members approve`", ErrRefused, err)
	}
	if !checked.Involves(c.Key()) {
		return invalid(errors.New("only a member applies a plan: point --home at a server's"))
	}
	<-v.book.AskAround() // Some member may have moved.
	driving, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(c.tasks.Context(), stop)()
	err = driver.Run(driving, driver.Config{
		Cluster: v.book.Located(), Plan: checked, Servers: plan.Servers(), Key: c.key, Progress: progress,
		Patience: max(c.timeout, time.Second), Follow: v.book.Follow, Outdated: v.book.Outdated(),
	})
	stall, hasStalled := errors.AsType[*driver.Stall](err)
	switch {
	case c.tasks.Context().Err() != nil:
		return ErrClosed
	case hasStalled && stall.IsRefusal:
		return fmt.Errorf("%w: %w", ErrRefused, stall)
	case hasStalled:
		return fmt.Errorf("%w: %w", ErrNoQuorum, stall)
	case err != nil:
		return err
	}
	if err := v.awaitSuccessor(ctx); !errors.Is(err, errOutdated) {
		return err
	}
	return nil
}
