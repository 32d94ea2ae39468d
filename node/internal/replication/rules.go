package replication

import (
	"sync/atomic"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/replica"
)

// rules is the replica as [loop.Rules]. But for its atomic fields, it belongs to the loop's goroutine.
type rules struct {
	*replica.Replica
	config Config
	carry  func(deal.Match)
	// orderer is nil if ordered ledgers are off.
	orderer Orderer

	change      atomic.Pointer[changeState]
	recovery    atomic.Pointer[replica.Recovery]
	firmObjects atomic.Pointer[map[protocols.Object]bool]
	// delivered says that watchers have news, once it is synced.
	delivered bool
	// equivocators are the members that have been logged as signing two batches.
	equivocators identity.MemberSet
}

func (r *rules) Submit(w *loop.Write) *protocols.Outcome {
	outcome := r.submit(w)
	if outcome == nil && w.Flags&transport.Firm != 0 {
		w.Accepted = r.AcceptFirmly(w.Request)
	}
	if outcome == nil && w.Flags&transport.Unhurried != 0 {
		r.Defer(w.Request)
	}
	return outcome
}

func (r *rules) submit(w *loop.Write) *protocols.Outcome {
	switch {
	case w.Verified.Request() == nil:
		return r.SubmitLeg(w.Request)
	case w.Flags&transport.InReserve != 0:
		return r.SubmitInReserve(w.Verified)
	}
	return r.Replica.Submit(w.Verified)
}

func (r *rules) Tick() {
	r.SetArriving(r.config.Arriving())
	r.Replica.Tick()
	r.config.Lag.ReportProgress(r.config.Me.Self, r.Progress())
	r.config.Metrics.Pending.Set(float64(r.Pending()))
}

func (r *rules) Flush() (loop.Output, error) {
	if r.orderer != nil {
		r.SetOrdering(r.orderer.Health())
	}
	out, err := r.Replica.Flush()
	if err != nil {
		return loop.Output{}, err
	}
	if len(out.Delivered) > 0 {
		r.delivered = true
		r.config.Metrics.Delivered.Add(float64(len(out.Delivered)))
	}
	for _, slot := range out.Conflicts {
		r.reportEquivocation(slot)
	}
	return loop.Output{
		Settled: out.Settled,
		Quiet:   out.Quiet,
		Urgent:  len(out.Frames)+len(out.Matched)+len(out.Released)+out.Added+out.Appended > 0,
		Publish: func() { r.publish(out) },
	}, nil
}

// publish lets out what is now synced.
func (r *rules) publish(out replica.Output) {
	r.publishRecovery()
	r.publishChange()
	r.publishReads(out.Released)
	r.config.Network.Send(Frames(r.sendChanges(out.Frames))...)
	if stored := out.Added + out.Appended; r.delivered || stored > 0 {
		r.delivered = false
		r.config.Metrics.Added.Add(float64(out.Added))
		r.config.Metrics.OwnEntries.Add(float64(out.Appended))
		r.config.Changes.Publish(stored)
	}
	for _, match := range out.Matched {
		r.carry(match)
	}
}

// Frames returns a replica's frames as the links carry them.
func Frames(frames []replica.Frame) []links.Frame {
	out := make([]links.Frame, len(frames))
	for i, f := range frames {
		out[i] = links.Frame{To: f.To, Channel: int(f.Channel), Data: f.Data}
	}
	return out
}

func (r *rules) reportEquivocation(slot brb.Slot) {
	me := r.config.Me
	name := me.NameOf(slot.Member)
	r.config.Metrics.Equivocations.WithLabelValues(name).Inc()
	if slot.Member == me.Self || r.equivocators.Has(slot.Member) {
		return
	}
	r.equivocators = r.equivocators.With(slot.Member)
	log.Warnf("%s: %s has signed two batches for slot %s: it is lying, or has lost its disk", me.Name(), name, slot)
}
