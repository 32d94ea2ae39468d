package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

// newTarget returns a second dynasty, in which one host lies about the archive.
func (r *reign) newTarget() *reign {
	target := r.newDynasty(4)
	target.hosts[0].setFault(lying, "", falseArchives)
	return target.newReign().start()
}

// saleInto returns a deal with all its legs in a target.
func (r *reign) saleInto(target *reign, label string) *bargain {
	for i, c := range r.clusters {
		r.clusters[i] = c.latest()
	}
	b := r.bargain(label, []*identity.Key{r.party(), r.party()}, protocols.KindAdd)
	return b.variant(func(v *bargain) {
		for i := range v.terms.Legs {
			v.terms.Legs[i].Target = target.first.committee.ID()
		}
		v.terms.Label += ", abroad"
	})
}

func (b *bargain) acceptAll() {
	for leg := range b.keys {
		b.accept(leg, false)
	}
	b.awaitClients()
}

func TestATargetsNewMembersCountNoFormerKeyOfACoordinator(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		target := r.start().newTarget()
		r.demand(proposal{members: r.newcomers(4)})
		first := r.saleInto(target, "first")
		first.acceptAll()
		first.settle()
		for range 2 {
			absent := slices.DeleteFunc(target.latest().hosts(), func(h *host) bool { return !isFaulty(h) })
			target.demand(proposal{members: target.newcomers(4), absent: absent})
		}
		never := r.saleInto(target, "never")
		never.gather(0, func(promises deal.Promises) { r.robAt(target.latest(), never, promises) })
		r.runFor(time.Second)
		never.settle()
		last := r.saleInto(target, "last")
		last.acceptAll()
		last.settle()
	})
}

func TestADealLandsWhileItsCoordinatorAndItsTargetBothChange(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		target := r.start().newTarget()
		b := r.saleInto(target, "sale")
		b.accept(0, false)
		b.gather(1, func(promises deal.Promises) { r.after(r.upTo(500*ms), func() { b.acceptWith(1, promises) }) })
		old := target.latest()
		target.apply(target.approve(proposal{members: target.newcomers(4), absent: old.hosts()[:1]}), target.hosts[1])
		r.demand(proposal{members: r.newcomers(4)})
		target.awaitSuccessor(old)
		target.awaitCalm(promptChange)
		r.await(patience, func() string {
			if b.stored != b.terms.All() {
				return "deal liveness: an acceptance is not stored"
			}
			return ""
		})
		r.clusters = []*cluster{r.latest(), target.latest()}
		b.settle()
	})
}

func TestADealStaysCompleteOnceItsTargetHasClosed(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.hosts[0].setFault(lying, "", falseArchives)
		target := r.start().newTarget()
		complete := r.saleInto(target, "complete")
		complete.acceptAll()
		complete.settle()
		r.runFor(time.Second)
		for _, h := range target.hosts {
			h.crash()
		}
		r.demand(proposal{members: r.newcomers(4)})
		r.clusters[0] = r.latest()
		complete.inquire(func(s deal.Status) { r.expect(s.Complete(), "deal liveness: a complete deal is open again") })
	})
}

func TestALiarCannotMakeNewMembersTakeALegForLanded(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.hosts[0].setFault(lying, "", falseArchives)
		target := r.start().newTarget()
		open := r.saleInto(target, "open")
		var promises [2]deal.Promises
		for leg := range promises {
			open.gather(leg, func(given deal.Promises) { promises[leg] = given })
		}
		r.awaitClients()
		for _, h := range target.hosts {
			h.crash()
		}
		for leg, given := range promises {
			open.acceptWith(leg, given)
		}
		r.runFor(time.Second)
		r.demand(proposal{members: r.newcomers(4)})
		r.clusters[0] = r.latest()
		for _, s := range r.latest().servers {
			r.expect(s.view().Deal(open.terms.ID()).Delivered == 0, "deal safety: a leg passes for landed")
		}
		target.start()
		open.settle()
	})
}

func TestADealThatCompletesWhileNewServersLearnStaysComplete(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		target := r.start().newTarget()
		next := proposal{members: r.newcomers(4)}
		r.showPlan(r.approve(next), r.hosts[0], r.hosts[:4])
		r.runFor(2 * time.Second)
		sale := r.saleInto(target, "sale")
		var promises [2]deal.Promises
		for leg := range promises {
			sale.gather(leg, func(given deal.Promises) { promises[leg] = given })
		}
		r.awaitClients()
		for _, h := range target.hosts { // The legs take a second to land.
			h.crash()
		}
		for leg, given := range promises {
			sale.acceptWith(leg, given)
		}
		r.runFor(time.Second)
		target.start()
		sale.settle()
		r.runFor(time.Minute)
		for _, s := range r.first.servers {
			r.expect(s.view().Deal(sale.terms.ID()).Complete(), "the scene is not set")
		}
		for _, h := range target.hosts {
			h.crash()
		}
		r.demand(next)
		r.clusters[0] = r.latest()
		sale.inquire(func(s deal.Status) { r.expect(s.Complete(), "deal liveness: a complete deal is open again") })
	})
}
