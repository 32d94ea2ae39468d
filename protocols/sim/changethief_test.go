package sim

import (
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// The liar stays within its account, at the default budgets. The ledger's owner has no rights at all.
func TestAStolenKeysParkedAppendsDoNotKeepItFromBeingRemoved(t *testing.T) {
	t.Parallel()
	_, failure := simulate(t, 0, func(w *world) {
		r := w.newDynasty(4).newReign()
		h := r.hosts
		h[3].setFault(lying, "", 0)
		h[3].dead = true // Only the dealer speaks for it.
		liar := r.first.dealer(3)
		r.start().add(gset.WaitVisible)
		stranger := r.first.stranger()
		rival := func(size int) protocols.VerifiedRequest {
			record := make([]byte, size)
			r.fill(record[:8])
			request, _ := stranger.appendTo("junk", ledger.Head{}, record)
			return request
		}
		for cost := 0; cost < 56<<20; {
			var requests []protocols.VerifiedRequest
			for range 64 {
				requests = append(requests, rival(60<<10))
				cost += requests[len(requests)-1].Request().Cost()
			}
			liar.endorse(requests...)
			r.runFor(300 * ms)
		}
		r.runFor(time.Second)
		r.expect(h[0].server.delivered(liar.slot.Origin) == liar.slot.Number, "the scene is not set")
		for at := time.Duration(0); at < 20*time.Second; at += 2 * time.Second {
			r.after(at, func() { liar.endorse(rival(8)) })
		}
		a := r.apply(r.approve(proposal{members: append(r.newcomers(1), h[:3]...), stolen: h[3:4]}), h[0])
		r.await(20*time.Second, func() string {
			if r.first.next == nil && !a.isOver {
				return "progress: `apply` has not ended"
			}
			return ""
		})
		var awaited []*host
		for _, key := range a.driver.Awaited() {
			awaited = append(awaited, r.hostOf(key))
		}
		r.expect(r.first.next != nil, "progress: the change was called off, and awaited the correct %v", awaited)
	})
	if failure != "" {
		t.Fatal("seed 0", failure)
	}
}

// An earlier plan still stands, and does not mark the liar's key. It could be a rival to each attempt.
func TestAKeyThatAPlanMarksAsStolenStartsNoAttempt(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		thief := h[3]
		thief.setFault(lying, "", 0)
		r.start().add(gset.WaitVisible)
		members := append(r.newcomers(1), h[:3]...)
		earlier := r.approve(proposal{members: members})
		removal := proposal{members: members, stolen: h[3:4]}
		r.showPlan(r.approve(removal), h[0], h[:3])
		r.runFor(time.Second)
		for _, each := range h[:4] { // Its own server passes the attempt on.
			each.obey(&instruction{ChangeOrder: thief.opening(earlier, 1, false)}, func(*pb.Reply) {})
		}
		r.runFor(time.Second)
		for _, each := range h[:3] {
			r.expect(each.server.hold.Attempt == 0, "attempt after attempt: %v has joined the thief's", each)
		}
		r.expect(thief.server.hold.Attempt == 1, "the scene is not set")
		r.demand(removal)
	})
}

// The operators once suspected member 3, and the liar is member 2. It gives one order, and falls silent.
func TestAnAttemptThatReachesOnlyAMemberThatWasOnceSuspectedIsCalledOff(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		h[2].setFault(lying, "", 0)
		r.start().add(gset.WaitVisible)
		r.showPlan(r.approve(proposal{members: append(r.newcomers(1), h[:3]...), stolen: h[3:4]}), h[0], h[:3])
		plan := r.approve(proposal{members: h[:4], absent: h[2:3]})
		h[2].die()
		h[3].obey(&instruction{ChangeOrder: h[2].opening(plan, 1, false)}, func(*pb.Reply) {})
		r.runFor(time.Second)
		r.expect(h[3].server.hold.Attempt == 1, "the scene is not set")
		r.awaitCalm(callingOff)
		r.add(gset.WaitVisible)
	})
}

// A member is a learner for a moment at each start. Its signature would say that it had drained, and holds.
func TestAMemberSignsNoCutWhileItIsALearner(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.start().hosts
		r.demand(proposal{members: h})
		newcomer := r.newHost(r.newKey())
		plan := r.approve(proposal{members: append(h[:4:4], newcomer)})
		q := &pb.ChangeQuery{Plan: plan.Proto(), Number: 1, Starter: h[0].signAttempt(plan, 1), Cut: &pb.Point{}}
		order, err := replica.ParseChangeOrder(plan.Old, h[0].key.Public(), q)
		r.expect(err == nil, "%v", err)
		for key, isNew := range map[*identity.Key]bool{h[1].key: false, newcomer.key: true} {
			storage := newDisk(h[1].main)
			config := replica.Config{Committee: plan.Old, Key: key, Budgets: r.first.budgets, Storage: storage}
			learner, err := replica.NewLearner(config, nil, newcomer.coordinators)
			r.expect(err == nil, "%v", err)
			signs := len(learner.Describe(order).GetChange().GetSignature()) > 0
			r.expect(signs == isNew, "past the cut: a learner signs: %t, and is new: %t", signs, isNew)
		}
	})
}

// Member 3 has been shown only the plan that wrongly marks it, and so takes the thief's order.
func TestAThiefCannotStrandAMemberThatWasOnceSuspected(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		thief := h[2]
		thief.setFault(lying, "", 0)
		r.start().add(gset.WaitVisible)
		spare := r.newcomers(1)[0]
		mistaken := r.approve(proposal{members: []*host{h[0], h[1], h[2], spare}, stolen: h[3:4]})
		r.showPlan(mistaken, h[0], h[:3])
		removal := proposal{members: []*host{h[0], h[1], h[3], spare}, stolen: h[2:3]}
		r.showPlan(r.approve(removal), h[0], h[:2])
		thief.die()
		h[3].obey(&instruction{ChangeOrder: thief.opening(mistaken, 1, false)}, func(*pb.Reply) {})
		r.runFor(time.Second)
		r.expect(h[3].server.hold.Attempt == 1, "the scene is not set")
		r.awaitCalm(callingOff)
		r.demand(removal)
	})
}

func TestTwoStolenKeysCannotVouchForEachOthersAttempts(t *testing.T) {
	changeScenario(t, 7, func(r *reign) {
		h := r.hosts
		h[5].setFault(lying, "", 0)
		h[6].setFault(lying, "", 0)
		r.start().add(gset.WaitVisible)
		members := append(r.newcomers(2), h[:5]...)
		earlier := r.approve(proposal{members: members})
		removal := proposal{members: members, stolen: h[5:7]}
		r.showPlan(r.approve(removal), h[0], h[:5])
		r.runFor(time.Second)
		h[6].obey(&instruction{ChangeOrder: h[5].opening(earlier, 1, false)}, func(*pb.Reply) {})
		r.runFor(time.Second)
		for _, each := range h[:5] {
			r.expect(each.server.hold.Attempt == 0, "attempt after attempt: %v has joined the thief's", each)
		}
	})
}
