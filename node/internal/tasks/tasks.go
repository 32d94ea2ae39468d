// Package tasks keeps count of a server's or a client's goroutines, so that they can be stopped together and waited
// for.
package tasks

import (
	"context"
	"errors"
	"sync"
	"time"
)

// A Group is goroutines that stop together. It is safe for concurrent use.
type Group struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	// mu orders each new task before the group stops, and so before anyone waits for it.
	mu      sync.Mutex
	running sync.WaitGroup
}

// NewGroup returns a group with no tasks.
func NewGroup() *Group {
	ctx, cancel := context.WithCancelCause(context.Background())
	return &Group{ctx: ctx, cancel: cancel}
}

// Context ends when the group stops.
func (g *Group) Context() context.Context { return g.ctx }

// Stop tells every task to end. The cause is nil unless something has failed, and only the first counts.
func (g *Group) Stop(cause error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cancel(cause)
}

// Failure returns the cause that stopped the group, if any.
func (g *Group) Failure() error {
	cause := context.Cause(g.ctx)
	if errors.Is(cause, context.Canceled) {
		return nil
	}
	return cause
}

// Wait waits for the tasks of a group that has stopped.
func (g *Group) Wait() { g.running.Wait() }

func (g *Group) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.running.Add(1)
	return true
}

// Run runs a task on the caller's goroutine, unless the group has stopped.
func (g *Group) Run(task func()) {
	if !g.enter() {
		return
	}
	defer g.running.Done()
	task()
}

// Go is like [Group.Run], on a new goroutine.
func (g *Group) Go(task func()) {
	if !g.enter() {
		return
	}
	go func() {
		defer g.running.Done()
		task()
	}()
}

// UntilNext returns the time until the wall clock is next at a multiple of a period. So periodic tasks share their
// wake-ups.
func UntilNext(period time.Duration) time.Duration {
	const slack = time.Millisecond // A timer may fire just before the wall clock gets there.
	return period + slack - (time.Duration(time.Now().UnixNano())+slack)%period
}

// Every runs a task once in each period, until the group stops.
func (g *Group) Every(period time.Duration, task func()) {
	g.Go(func() {
		for {
			select {
			case <-time.After(UntilNext(period)):
				task()
			case <-g.ctx.Done():
				return
			}
		}
	})
}

// OnStop runs a task when the group stops, or at once if it has.
func (g *Group) OnStop(task func()) {
	if !g.enter() {
		task()
		return
	}
	context.AfterFunc(g.ctx, func() {
		defer g.running.Done()
		task()
	})
}
