package client

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
)

// A plan says whom a round asks, and when it asks more.
type plan struct {
	lanes []*lane
	order []identity.Member
	// first servers are asked at once. step more are added whenever one fails, and
	// whenever hedge passes.
	first, step int
	hedge       time.Duration
	// outrun brings the hedge forward once one server has finished: the others get
	// about as long again.
	outrun bool
	// manner is how servers are asked, and reserves those that are asked to stay in reserve as well.
	manner   transport.Manner
	reserves identity.MemberSet
	// timeout, if it is set, replaces the client's.
	timeout time.Duration
	// grace is how long to go on, once the exchange is done, for servers that have
	// neither answered nor failed.
	grace time.Duration
}

// A server is asked again after a pause that doubles between these.
const (
	minRetry = 2 * time.Millisecond
	maxRetry = 250 * time.Millisecond
)

// A round does the I/O of one exchange. It has at most one call open to each server.
type round struct {
	plan
	client  *Client
	op      protocols.Exchange
	events  chan event
	servers []attempt
	began   time.Time
	// asked is how many of plan.order are in play, and widenAt when more join.
	asked   int
	widenAt time.Time
}

// An attempt is how one server has fared in a round.
type attempt struct {
	call    *call
	sentAt  time.Time
	retryAt time.Time
	pause   time.Duration
	// heard says that its latest word was a good reply, and finished that it has
	// given a good final one, which took this long.
	heard, finished bool
	took            time.Duration
	problem         error
	// refusal is set once the server has said no for good.
	refusal *protocols.Refusal
}

// askAll is the plan of a read.
func (c *Client) askAll() plan {
	return plan{lanes: c.reads, order: c.sources.best(), first: c.committee.N()}
}

// run drives an exchange until it is done, refused or out of time. It returns how
// each server fared.
func (c *Client) run(ctx context.Context, p plan, op protocols.Exchange) ([]attempt, error) {
	return c.begin(p, op).finish(ctx)
}

// begin makes a round's first calls, so that rounds begun in order reach servers in
// order. The caller must finish it.
func (c *Client) begin(p plan, op protocols.Exchange) *round {
	n := c.committee.N()
	r := &round{plan: p, client: c, op: op, events: make(chan event, 2*n), servers: make([]attempt, n), began: time.Now()}
	r.asked, r.widenAt = min(p.first, len(p.order)), r.began.Add(p.hedge)
	r.dispatch(r.began, r.began)
	return r
}

func (r *round) finish(ctx context.Context) ([]attempt, error) {
	err := r.run(ctx)
	if err == nil && r.grace > 0 {
		r.awaitStragglers(ctx)
	}
	for m, a := range r.servers {
		if a.call != nil {
			r.lanes[m].cancel(a.call)
		}
	}
	return r.servers, err
}

func (r *round) awaitStragglers(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, r.grace)
	defer cancel()
	for slices.ContainsFunc(r.servers, func(a attempt) bool { return a.call != nil && !a.finished && a.problem == nil }) {
		select {
		case e := <-r.events:
			_ = r.handle(e)
		case <-ctx.Done():
			return
		}
	}
}

func (r *round) run(ctx context.Context) error {
	deadline := r.began.Add(cmp.Or(r.timeout, r.client.timeout))
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	for !r.op.Done() {
		now := time.Now()
		switch err := ctx.Err(); {
		case r.client.ctx.Err() != nil:
			return ErrClosed
		case errors.Is(err, context.Canceled):
			return err
		case err != nil || !now.Before(deadline):
			return r.noQuorum(err)
		}
		timer.Reset(r.dispatch(now, deadline).Sub(now))
		select {
		case e := <-r.events:
			if err := r.handle(e); err != nil {
				return err
			}
		case <-timer.C:
		case <-ctx.Done():
		case <-r.client.ctx.Done():
		}
	}
	return nil
}

// dispatch makes the calls that are due, and returns when it is next needed.
func (r *round) dispatch(now, wake time.Time) time.Time {
	if r.asked < len(r.order) && !now.Before(r.widenAt) {
		r.asked, r.widenAt = min(r.asked+r.step, len(r.order)), now.Add(r.hedge)
	}
	if r.asked < len(r.order) && r.widenAt.Before(wake) {
		wake = r.widenAt
	}
	for _, m := range r.order[:r.asked] {
		switch a := &r.servers[m]; {
		case a.call != nil || a.refusal != nil:
		case now.Before(a.retryAt):
			if a.retryAt.Before(wake) {
				wake = a.retryAt
			}
		default:
			if frame := r.op.Ask(m); frame != nil {
				manner := r.manner
				if r.reserves.Has(m) {
					manner |= transport.InReserve
				}
				a.call, a.sentAt = r.lanes[m].send(frame, manner, r.events), now
			}
		}
	}
	return wake
}

func (r *round) handle(e event) error {
	a, now := &r.servers[e.from], time.Now()
	if e.err == nil {
		e.err = r.op.Hear(e.from, e.reply)
	}
	a.heard, a.problem = e.err == nil, e.err
	if e.reply.GetAccepted() != nil {
		return nil
	}
	a.pause = min(max(2*a.pause, minRetry), maxRetry)
	a.call, a.retryAt = nil, now.Add(a.pause+rand.N(a.pause/2))
	if e.err == nil {
		a.finished, a.took = true, now.Sub(a.sentAt)
		if early := now.Add(a.took + 2*minRetry); r.outrun && early.Before(r.widenAt) {
			r.widenAt = early
		}
		return nil
	}
	r.widenAt = now
	if refusal, ok := asRefusal(e.err); ok && !refusal.Temporary() {
		a.refusal = refusal
		return r.refused(refusal.Code)
	}
	return nil
}

// refused returns an error once f+1 servers have refused for one reason.
func (r *round) refused(code protocols.RefusalCode) error {
	failure := r.blame(func(a attempt) bool { return a.refusal != nil && a.refusal.Code == code })
	if len(failure.Servers) < r.client.committee.OneCorrect() {
		return nil
	}
	switch code {
	case protocols.Denied:
		failure.Kind = ErrDenied
	case protocols.Conflict:
		failure.Kind = ErrConflict
	case protocols.WrongCluster:
		failure.Kind = ErrWrongCluster
	default:
		failure.Kind = ErrRefused
	}
	return failure
}

func (r *round) noQuorum(cause error) error {
	failure := r.blame(func(a attempt) bool {
		return !a.heard && (a.call == nil || !a.call.accepted.Load()) && !a.sentAt.IsZero()
	})
	failure.Kind, failure.cause = ErrNoQuorum, cause
	failure.conflicted = slices.ContainsFunc(r.servers, func(a attempt) bool { return a.refusal != nil && a.refusal.Code == protocols.Conflict })
	return failure
}

// blame lists the matching servers in the order of the cluster file.
func (r *round) blame(match func(attempt) bool) *ClusterError {
	failure := new(ClusterError)
	for _, s := range r.client.cluster.Servers() {
		m, _ := r.client.committee.Member(s.Key)
		if a := r.servers[m]; match(a) {
			problem := "no answer"
			if a.problem != nil {
				problem = a.problem.Error()
			}
			failure.Servers = append(failure.Servers, ServerError{Name: s.Name, Key: s.Key, Problem: problem})
		}
	}
	return failure
}
