package sim

import (
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// The thief shows earlier plans again and again. Members must still teach the new servers of the one that removes it.
func TestAThiefCannotKeepTheNewServersOfItsRemovalFromLearning(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		thief := h[3]
		thief.setFault(lying, "", 0)
		r.start().add(gset.WaitVisible)
		var shown []replica.ChangeOrder
		for range 8 {
			plan := r.approve(proposal{members: h[:4], absent: h[3:4]})
			order, err := replica.ParseChangeOrder(plan.Old, thief.key.Public(), &pb.ChangeQuery{Plan: plan.Proto()})
			r.expect(err == nil, "%v", err)
			shown = append(shown, order)
		}
		var show func()
		show = func() {
			if r.first.next != nil {
				return
			}
			r.after(ms, show)
			for _, each := range h[:3] {
				for _, order := range shown {
					each.obey(&instruction{ChangeOrder: order}, func(*pb.Reply) {})
				}
			}
		}
		show()
		r.runFor(time.Second)
		r.demand(proposal{members: append(r.newcomers(2), h[:2]...), stolen: h[3:4]})
	})
}

// The stolen keys are the first proposers. Each keeps silent until the attempt is overdue, and then proposes to call
// it off, although every correct member has long had the signed cut.
func TestStolenProposersCannotCallTheirRemovalOff(t *testing.T) {
	const n = 22
	changeScenario(t, n, func(r *reign) {
		h, f := r.hosts, identity.MaxFaults(n)
		for _, thief := range h[:f] {
			thief.setFault(lying, "", withholding)
		}
		r.start().runFor(time.Second)
		plan := r.approve(proposal{members: h[f:], stolen: h[:f]})
		r.apply(plan, h[f])
		r.await(promptChange, func() string {
			if h[n-1].server.hold.Attempt == 0 {
				return "the scene is not set"
			}
			return ""
		})
		begun := &pb.Attempt{Plan: plan.Proto(), Number: 1, Starter: h[f].signAttempt(plan, 1)}
		r.runFor(5*time.Second + 2*tickTime)
		for round, thief := range h[:f] {
			p := &votingpb.ChangeProposal{Round: uint32(round), Value: &votingpb.ChangeValue{Attempt: begun}}
			data := pb.Marshal(&votingpb.ChangeFrame{Of: &votingpb.ChangeFrame_Proposal{Proposal: p}})
			if s := thief.server; s != nil && r.first.next == nil {
				s.send(s, []replica.Frame{{To: plan.Present(), Channel: replica.Change, Data: data}})
			}
		}
		r.awaitCalm(callingOff)
		r.expect(r.first.next != nil, "progress: %d stolen keys have called their removal off", f)
	})
}
