package node

import (
	"cmp"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/pace"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/replica"
)

// The loop is the one goroutine that runs the rules. Each turn takes all the input
// that is waiting, saves with one sync at most, and then sends.
type loop struct {
	*Node
	replica *replica.Replica
	// Members and clients have an inbox each, so neither can crowd out the other.
	fromMembers chan memberEvent
	fromClients chan clientEvent
	fromCourier chan carriedEvent
	// inboxes bounds each member's share of fromMembers.
	inboxes   []*semaphore.Weighted
	broadcast *service
	waiters   waiters
	// A turn that lets nothing out shares the sync of the next that does, unless mustSync is set.
	mustSync bool
	// delivered says that watchers have news, once it is synced.
	delivered bool
	// conflicts is the members that have been logged as signing two batches.
	conflicts identity.MemberSet
}

// A memberEvent is a message, or with none, the news that a member is reachable.
type memberEvent struct {
	from    identity.Member
	message *replica.Message
	cost    int64
}

// A clientEvent is a request, or with none, the end of its stream.
type clientEvent struct {
	call    call
	request protocols.VerifiedRequest
	// leg is set in place of request for a leg that the gate has admitted.
	leg *protocols.Request
	// The frame counts for size against the account's buffers.
	account identity.PublicKey
	size    int
}

// A carriedEvent says that a leg is in its target.
type carriedEvent struct {
	leg   protocols.LegID
	index uint64
}

func newLoop(n *Node) (*loop, error) {
	r, err := n.openReplica()
	l := &loop{
		Node: n, replica: r, waiters: newWaiters(),
		fromMembers: make(chan memberEvent, n.committee.N()*memberInbox/minFrameCost),
		fromCourier: make(chan carriedEvent, clientInbox),
		fromClients: make(chan clientEvent, clientInbox),
	}
	l.broadcast = l.newBroadcast()
	return l, err
}

func (l *loop) run() {
	ticker := time.NewTicker(time.Second / protocols.TicksPerSecond)
	defer ticker.Stop()
	for {
		select {
		case e := <-l.fromMembers:
			l.onMember(e)
		case e := <-l.fromClients:
			l.onClient(e)
		case e := <-l.fromCourier:
			l.onCarried(e)
		case <-ticker.C:
			l.mustSync = true
			l.replica.Tick()
			l.waiters.tick()
			l.lies.tick(l)
			l.standing.reportProgress(l.self, l.replica.Progress())
			l.metrics.pending.Set(float64(l.replica.Pending()))
		case <-l.ctx.Done():
			return
		}
		pace.Gather(l.waiters.backlog())
		for range len(l.fromMembers) {
			l.onMember(<-l.fromMembers)
		}
		for range len(l.fromClients) {
			l.onClient(<-l.fromClients)
		}
		for range len(l.fromCourier) {
			l.onCarried(<-l.fromCourier)
		}
		if err := l.finishTurn(); err != nil {
			l.stop(err)
			return
		}
	}
}

func (l *loop) onMember(e memberEvent) {
	if e.message == nil {
		l.replica.Connected(e.from)
		return
	}
	l.replica.Step(e.from, e.message)
	l.inboxes[e.from].Release(e.cost)
}

func (l *loop) onCarried(e carriedEvent) {
	l.replica.Carried(e.leg, e.index)
	l.mustSync = true
}

func (l *loop) onClient(e clientEvent) {
	request, w := cmp.Or(e.leg, e.request.Request()), e.call.writer
	if request == nil {
		l.waiters.forget(w)
		return
	}
	l.clients.release(e)
	var outcome *protocols.Outcome
	switch {
	case w.waiting >= waitingPerStream:
		outcome = &protocols.Outcome{Refusal: protocols.Refuse(protocols.Overloaded, "too many requests are waiting on this stream")}
	case e.leg != nil:
		outcome = l.replica.SubmitLeg(e.leg)
	case e.call.manner&transport.InReserve != 0:
		outcome = l.replica.SubmitInReserve(e.request)
	default:
		outcome = l.replica.Submit(e.request)
	}
	if outcome != nil {
		l.waiters.answer(e.call, *outcome)
	} else {
		l.waiters.wait(e.call, request.Digest)
	}
}

func (l *loop) finishTurn() error {
	out, err := l.replica.Flush()
	if err != nil {
		return err
	}
	frames := l.lies.send(out.Frames)
	l.delivered = l.delivered || len(out.Delivered) > 0
	if !l.mustSync && !l.waiters.urgent && len(frames)+len(out.Settled)+len(out.Matched)+out.Added+out.Appended == 0 {
		l.report(out)
		return nil
	}
	if began := time.Now(); l.store.Dirty() {
		if err := l.store.Commit(); err != nil {
			return err
		}
		l.metrics.commits.Observe(time.Since(began).Seconds())
	}
	l.mustSync = false
	// Only from here on may anything leave the server.
	l.publishRecovery(l.replica.Recovery())
	for _, settled := range out.Settled {
		l.waiters.settle(settled)
	}
	l.waiters.release()
	l.send(frames)
	if l.delivered {
		l.delivered = false
		l.changes.notify()
	}
	for _, match := range out.Matched {
		l.deals.courier.Carry(match)
	}
	l.report(out)
	return nil
}

func (l *loop) report(out replica.Output) {
	if len(out.Delivered) > 0 {
		l.stored.Add(uint64(out.Added + out.Appended))
		l.metrics.delivered.Add(float64(len(out.Delivered)))
		l.metrics.added.Add(float64(out.Added))
		l.metrics.ownEntries.Add(float64(out.Appended))
	}
	for _, slot := range out.Conflicts {
		l.metrics.equivocations.WithLabelValues(l.cluster.Server(slot.Member).Name).Inc()
		if slot.Member != l.self && !l.conflicts.Has(slot.Member) {
			l.conflicts = l.conflicts.With(slot.Member)
			log.Warnf("%s: %s has signed two batches for slot %s: it is lying, or has lost its disk", l.Name(), l.cluster.Server(slot.Member).Name, slot)
		}
	}
}
