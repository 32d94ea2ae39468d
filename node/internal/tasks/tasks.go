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

// Every runs a task again and again, with a pause before each run, until the group stops.
func (g *Group) Every(pause time.Duration, task func()) {
	g.Go(func() {
		ticker := time.NewTicker(pause)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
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
