package client

import (
	"context"
	"errors"

	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/protocols"
)

// askAll is the plan of a read.
func (v *view) askAll() rounds.Plan {
	return rounds.Plan{Lanes: v.servers.Reads, Order: v.sources.Best(), First: v.committee.N()}
}

// run drives an exchange until it is done, refused or out of time. It returns how each server fared.
func (v *view) run(ctx context.Context, p rounds.Plan, op protocols.Exchange) ([]rounds.Attempt, error) {
	return v.finish(ctx, v.servers.Begin(p, op))
}

// finish ends a round, with its failure as a [*ClusterError].
func (v *view) finish(ctx context.Context, r *rounds.Round) ([]rounds.Attempt, error) {
	attempts, err := r.Finish(ctx)
	if errors.Is(err, ErrClosed) {
		return attempts, v.ended()
	}
	failure, failed := errors.AsType[*rounds.Failure](err)
	if !failed {
		return attempts, err
	}
	if err := v.awaitSuccessor(ctx); errors.Is(err, errOutdated) { // Members' new keys may have seemed strangers'.
		return attempts, err
	}
	e := &ClusterError{Kind: kindOf(failure.Refusal), cause: failure.Cause, conflicted: failure.Conflicted}
	for _, s := range v.cluster.Servers() { // In the order of the cluster file.
		m, _ := v.committee.Member(s.Key)
		if problem, atFault := failure.Problems[m]; atFault {
			e.Servers = append(e.Servers, ServerError{Name: s.Name, Key: s.Key, Problem: problem})
		}
	}
	return attempts, e
}

func kindOf(refusal *protocols.Refusal) error {
	switch {
	case refusal == nil:
		return ErrNoQuorum
	case refusal.Code == protocols.Denied:
		return ErrDenied
	case refusal.Code == protocols.Conflict:
		return ErrConflict
	case refusal.Code == protocols.WrongCluster:
		return ErrWrongCluster
	}
	return ErrRefused
}
