package rounds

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

// A Plan says whom a round asks, and when it asks more.
type Plan struct {
	Lanes []*Lane
	Order []identity.Member
	// First servers are asked at once. Step more are added whenever one fails, and whenever Hedge passes.
	First, Step int
	Hedge       time.Duration
	// Outrun brings the hedge forward once one server has finished: the others get about as long again.
	Outrun bool
	// Flags say how servers are asked. Reserves are asked to keep their endorsement in reserve as well.
	Flags    transport.WriteFlags
	Reserves identity.MemberSet
	// Timeout, if it is set, replaces the usual one.
	Timeout time.Duration
	// Grace is how long to go on, once the exchange is done, for servers that have neither answered nor failed.
	Grace time.Duration
	// Progress, if it is set, returns a number that grows. The time runs afresh whenever it does.
	Progress func() int
	// HearsRefusals passes refusals of calls to the exchange, like any other reply.
	HearsRefusals bool
}

// A server is asked again after a pause that doubles between these.
const (
	minRetry = 2 * time.Millisecond
	maxRetry = 250 * time.Millisecond
)

// lateHedge is the least hedge once f+1 servers have been asked one by one. A correct one is at work then, and if it is
// only far or busy, each further server would send the same bytes again.
const lateHedge = 2 * time.Second

// recheck is how often a round that waits for a slow link looks at it again.
const recheck = 100 * time.Millisecond

// A Round does the I/O of one exchange. It has at most one call open to each server.
type Round struct {
	Plan
	servers  *Servers
	op       protocols.Exchange
	events   chan event
	attempts []Attempt
	Began    time.Time
	// asked is how many of Plan.Order are in play, and widenAt when more join.
	asked   int
	widenAt time.Time
	// hurryAt is when an unhurried round stops expecting to hear from all servers, or zero if it has no cause to.
	hurryAt time.Time
	// hasSetback says that a call has just failed.
	hasSetback bool
}

// An Attempt is how one server has fared in a round.
type Attempt struct {
	call    *call
	SentAt  time.Time
	retryAt time.Time
	pause   time.Duration
	// heard says that its latest word was a good reply, and Finished that it has
	// given a good final one, which Took this long.
	heard, Finished bool
	Took            time.Duration
	problem         error
	// refusal is set once the server has said no for good.
	refusal *protocols.Refusal
}

// Begin makes a round's first calls, so that rounds begun in order reach servers in order. The caller must finish it.
func (s *Servers) Begin(p Plan, op protocols.Exchange) *Round {
	n := s.Committee.N()
	now := time.Now()
	r := &Round{
		Plan:     p,
		Began:    now,
		servers:  s,
		op:       op,
		events:   make(chan event, 2*n),
		attempts: make([]Attempt, n),
		asked:    min(p.First, len(p.Order)),
		widenAt:  now.Add(p.Hedge),
	}
	r.dispatch(now, now)
	return r
}

// Finish drives the exchange until it is done, and returns how each server fared. The error is a [*Failure],
// [ErrClosed] or [context.Canceled].
func (r *Round) Finish(ctx context.Context) ([]Attempt, error) {
	err := r.run(ctx)
	if err == nil && r.Grace > 0 {
		r.awaitStragglers(ctx)
	}
	for m, a := range r.attempts {
		if a.call != nil {
			r.Lanes[m].cancel(a.call)
		}
	}
	return r.attempts, err
}

func (r *Round) awaitStragglers(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, r.Grace)
	defer cancel()
	for slices.ContainsFunc(r.attempts, Attempt.isAwaited) {
		select {
		case e := <-r.events:
			_ = r.handle(e)
		case <-ctx.Done():
			return
		}
	}
}

func (r *Round) run(ctx context.Context) error {
	timeout := cmp.Or(r.Timeout, r.servers.Timeout)
	deadline := r.Began.Add(timeout)
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	for progress := 0; !r.op.Done(); {
		now := time.Now()
		if r.Progress != nil && r.Progress() > progress {
			progress = r.Progress()
			deadline = now.Add(timeout)
		}
		if !now.Before(deadline) && r.allowance() > 0 { // Bytes that move are progress.
			deadline = now.Add(min(timeout, stillMoving))
		}
		switch err := ctx.Err(); {
		case r.servers.Tasks.Context().Err() != nil:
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
		case <-r.servers.Tasks.Context().Done():
		}
	}
	return nil
}

// allowance returns how much longer than usual the round may take, for the sake of a slow link.
func (r *Round) allowance() time.Duration {
	var awaited identity.MemberSet
	for m, a := range r.attempts {
		if a.call == nil || a.call.accepted.Load() {
			continue
		}
		awaited = awaited.With(identity.Member(m))
		if lasted := r.Lanes[m].arriving(); lasted > 0 {
			r.servers.link.note(identity.Member(m), lasted)
		}
	}
	return r.servers.link.allowance(r.servers.Committee, awaited)
}

// mayBeCongested reports whether to ask more servers might only send the same bytes over a full link. One server's
// word is enough to put that off for a moment, but never to put the round's deadline off.
func (r *Round) mayBeCongested(now time.Time) bool {
	for m, a := range r.attempts {
		if a.call != nil && now.Sub(a.SentAt) < benefit && r.Lanes[m].arriving() > 0 {
			return true
		}
	}
	return now.Sub(r.Began) < r.allowance()
}

// dispatch makes the calls that are due, and returns when it is next needed.
func (r *Round) dispatch(now, wake time.Time) time.Time {
	if r.asked < len(r.Order) && !now.Before(r.widenAt) && !r.hasSetback && r.mayBeCongested(now) {
		r.widenAt = now.Add(recheck)
	}
	r.hasSetback = false
	if r.asked < len(r.Order) && !now.Before(r.widenAt) {
		r.asked = min(r.asked+r.Step, len(r.Order))
		r.widenAt = now.Add(r.Hedge)
		if r.asked >= r.servers.Committee.OneCorrect() {
			r.widenAt = now.Add(max(r.Hedge, lateHedge))
		}
	}
	if r.asked < len(r.Order) && r.widenAt.Before(wake) {
		wake = r.widenAt
	}
	if !r.hurryAt.IsZero() && !now.Before(r.hurryAt) {
		r.hurry()
	}
	if !r.hurryAt.IsZero() && r.hurryAt.Before(wake) {
		wake = r.hurryAt
	}
	for _, m := range r.Order[:r.asked] {
		switch a := &r.attempts[m]; {
		case a.call != nil || a.refusal != nil:
		case now.Before(a.retryAt):
			if a.retryAt.Before(wake) {
				wake = a.retryAt
			}
		default:
			if frame := r.op.Ask(m); frame != nil {
				flags := r.Flags
				if r.Reserves.Has(m) {
					flags |= transport.InReserve
				}
				a.call = r.Lanes[m].send(frame, flags, r.events)
				a.SentAt = now
			}
		}
	}
	return wake
}

func (r *Round) hurry() {
	r.hurryAt = time.Time{}
	r.Flags &^= transport.Unhurried
	for _, lane := range r.Lanes {
		lane.hurry()
	}
}

// planHurry gives the last servers half as long again as the others have taken. "Stored" takes longer than that anyway.
func (r *Round) planHurry(now time.Time) {
	if r.Flags&transport.Unhurried == 0 || !r.hurryAt.IsZero() {
		return
	}
	unheard := 0
	for _, a := range r.attempts {
		if !a.heard && a.problem == nil {
			unheard++
		}
	}
	if unheard <= r.servers.Committee.F() {
		r.hurryAt = now.Add(minRetry + now.Sub(r.Began)/2)
	}
}

func (r *Round) handle(e event) error {
	a := &r.attempts[e.from]
	now := time.Now()
	if e.err == nil || r.HearsRefusals && e.reply != nil {
		e.err = r.op.Hear(e.from, e.reply)
	}
	if _, isCorrupt := errors.AsType[protocols.CorruptError](e.err); isCorrupt && r.servers.Observe != nil {
		r.servers.Observe(e.from, protocols.Corrupt)
	}
	a.heard = e.err == nil
	a.problem = e.err
	r.planHurry(now)
	if e.reply.GetAccepted() != nil {
		return nil
	}
	a.pause = min(max(2*a.pause, minRetry), maxRetry)
	a.call = nil
	a.retryAt = now.Add(a.pause + rand.N(a.pause/2))
	if e.err == nil {
		a.Finished = true
		a.Took = now.Sub(a.SentAt)
		if early := now.Add(a.Took + 2*minRetry); r.Outrun && early.Before(r.widenAt) {
			r.widenAt = early
		}
		return nil
	}
	r.widenAt = now
	r.hasSetback = true
	// A stranger at a server's address may be gone in a moment, so that server is asked again.
	refusal, ok := errors.AsType[*protocols.Refusal](e.err)
	if ok && !refusal.Temporary() && refusal.Code != protocols.WrongCluster {
		a.refusal = refusal
		return r.refused(refusal)
	}
	if slices.ContainsFunc(r.attempts, func(a Attempt) bool { return a.problem == nil }) {
		return nil
	}
	return r.misdirected()
}

// misdirected returns an error if the cluster file seems to be another cluster's. While any of its own servers may have
// the call, strangers at the others' addresses are only an outage.
func (r *Round) misdirected() error {
	problems := r.blame(Attempt.isStranger)
	if r.servers.reached.Load() || len(problems) < r.servers.Committee.OneCorrect() {
		return nil
	}
	return &Failure{Refusal: protocols.Refuse(protocols.WrongCluster, ""), Problems: problems}
}

// refused returns an error once f+1 servers have refused for one reason.
func (r *Round) refused(latest *protocols.Refusal) error {
	problems := r.blame(func(a Attempt) bool { return a.refusedFor(latest.Code) })
	if len(problems) < r.servers.Committee.OneCorrect() {
		return nil
	}
	return &Failure{Refusal: latest, Problems: problems}
}

func (r *Round) noQuorum(cause error) error {
	if err := r.misdirected(); err != nil {
		return err
	}
	return &Failure{
		Problems:   r.blame(Attempt.hasFailed),
		Cause:      cause,
		Conflicted: slices.ContainsFunc(r.attempts, func(a Attempt) bool { return a.refusedFor(protocols.Conflict) }),
	}
}

func (r *Round) blame(atFault func(Attempt) bool) map[identity.Member]string {
	problems := map[identity.Member]string{}
	for m, a := range r.attempts {
		switch {
		case !atFault(a):
		case a.problem == nil:
			problems[identity.Member(m)] = "no answer"
		default:
			problems[identity.Member(m)] = a.problem.Error()
		}
	}
	return problems
}

func (a Attempt) refusedFor(code protocols.RefusalCode) bool {
	return a.refusal != nil && a.refusal.Code == code
}

func (a Attempt) isStranger() bool {
	refusal, ok := errors.AsType[*protocols.Refusal](a.problem)
	return ok && refusal.Code == protocols.WrongCluster
}

// hasFailed reports whether a server was asked, and its latest word was neither a good reply nor "accepted".
func (a Attempt) hasFailed() bool {
	accepted := a.call != nil && a.call.accepted.Load()
	return !a.SentAt.IsZero() && !a.heard && !accepted
}

func (a Attempt) isAwaited() bool { return a.call != nil && !a.Finished && a.problem == nil }
