// Package loop runs a state machine on one goroutine. Each turn takes all the input that is waiting, saves with one
// sync at most, and only then lets anything out.
//
// A server has two loops, which share nothing: one for sets and single-writer ledgers, and one for ordered ledgers.
package loop

import (
	"context"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/pace"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// Rules is a state machine whose members exchange messages of type M. Only the loop's goroutine calls it.
type Rules[M Message] interface {
	// Step takes a member's message.
	Step(from identity.Member, message M)
	// Connected says that a member can be sent to again.
	Connected(member identity.Member)
	// Submit takes a client's write. It returns no outcome if it accepts it: a later turn then settles it.
	Submit(w *Write) *protocols.Outcome
	// Tick advances time by one [protocols.Tick].
	Tick()
	// Flush acts on all input so far. An error ends the loop.
	Flush() (Output, error)
}

// A Message is a member's frame, decoded and checked.
type Message interface {
	// Cost returns about how many bytes it takes.
	Cost() int
}

// Output is what follows from one turn.
type Output struct {
	// Settled has the final answers to writes.
	Settled []replica.Settlement
	// Urgent says that Publish has something to let out. Otherwise the turn can share a later one's sync.
	Urgent bool
	// Quiet says that the rules have nothing under way that a late tick could hold up.
	Quiet bool
	// Publish lets the rest out. It is called once the store is synced, or never if the turn is not urgent.
	Publish func()
}

// A Store holds what the rules have written.
type Store interface {
	// Dirty reports whether there is anything to commit.
	Dirty() bool
	// Commit makes all writes durable.
	Commit() error
}

// Config is what a loop is made from.
type Config[M Message] struct {
	Rules Rules[M]
	Store Store
	// Members is how many there are. MemberBytes is how much of each one's messages may wait for the loop.
	Members, MemberBytes int
	// Writes is how many clients' writes may wait for the loop.
	Writes int
}

// A Loop is safe for concurrent use.
type Loop[M Message] struct {
	rules   Rules[M]
	store   Store
	inbox   inbox[M]
	waiters waiters
	clock   *clock
	// mustSync says that this turn syncs even if it lets nothing out.
	mustSync bool
}

// New returns a loop that takes input until the context ends. It acts on none before [Loop.Run].
func New[M Message](ctx context.Context, c Config[M]) *Loop[M] {
	l := &Loop[M]{rules: c.Rules, store: c.Store, waiters: newWaiters()}
	l.inbox.init(ctx, c)
	return l
}

// Run takes turns until the context ends, or the rules or the store fail.
func (l *Loop[M]) Run() error {
	l.clock = newClock()
	defer l.clock.Stop()
	in := &l.inbox
	for {
		select {
		case m := <-in.messages:
			l.step(m)
		case w := <-in.writes:
			l.submit(w)
		case change := <-in.changes:
			l.apply(change)
		case <-in.reconnected:
		case <-l.clock.C:
			for range l.clock.take() {
				l.tick()
			}
		case <-in.ctx.Done():
			return nil
		}
		pace.Gather(l.waiters.backlog())
		l.takeWaiting()
		if err := l.finishTurn(); err != nil {
			return err
		}
	}
}

// takeWaiting takes only what is there when it looks, so that no stream of input can keep a turn from ending.
func (l *Loop[M]) takeWaiting() {
	in := &l.inbox
	for member := range in.takeConnected().Members() {
		l.rules.Connected(member)
	}
	for range len(in.messages) {
		l.step(<-in.messages)
	}
	for range len(in.writes) {
		l.submit(<-in.writes)
	}
	for range len(in.changes) {
		l.apply(<-in.changes)
	}
}

func (l *Loop[M]) step(m received[M]) {
	l.rules.Step(m.from, m.message)
	l.inbox.shares[m.from].Release(m.cost)
}

func (l *Loop[M]) submit(w *Write) {
	if w.Request == nil {
		l.waiters.forget(w.Stream)
		return
	}
	w.Taken()
	outcome := l.waiters.refusalOf(w)
	if outcome == nil {
		outcome = l.rules.Submit(w)
	}
	if outcome == nil {
		l.waiters.accept(w)
	} else {
		l.waiters.answer(w.Reply, *outcome)
	}
}

func (l *Loop[M]) apply(change func()) {
	change()
	l.mustSync = true
}

func (l *Loop[M]) tick() {
	l.rules.Tick()
	l.waiters.tick()
	l.mustSync = true
}

func (l *Loop[M]) finishTurn() error {
	out, err := l.rules.Flush()
	if err != nil {
		return err
	}
	for _, settled := range out.Settled {
		l.waiters.settle(settled)
	}
	if !out.Quiet || l.store.Dirty() {
		l.clock.rouse()
	}
	if !l.mustSync && !l.waiters.urgent && !out.Urgent {
		return nil
	}
	if l.store.Dirty() {
		if err := l.store.Commit(); err != nil {
			return err
		}
	}
	l.mustSync = false

	// Only from here on may anything leave the server.
	out.Publish()
	l.waiters.release()
	return nil
}
