package sim

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// finish makes a default write, and goes on once it has finished.
func (c client) finish(request protocols.VerifiedRequest, then func()) {
	c.write(request, gset.WaitVisible, func(refusal *protocols.Refusal) {
		c.expect(refusal == nil, "a write was refused: %v", refusal)
		c.noteFinished(request)
		c.after(ms, then) // So that a time in whole milliseconds is no earlier.
	})
}

// next signs the entries that follow the owner's last.
func (o *owner) next(texts ...string) (request protocols.VerifiedRequest) {
	request, o.head = o.entries(o.head, texts...)
	return request
}

// accept checks evidence that an honest client has gathered.
func (c client) accept(r *receipt.Receipt, e export) {
	c.notef("evidence: %v, %v, %v", r.Claim, r.StoredBy, r.AsOf)
	err := r.Verify(c.committee)
	c.expect(err == nil, "progress: an honest client's evidence is not valid: %v", err)
	c.checkEvidence(r, e)
}

// expectSince demands a time that a correct clock has shown since an earlier one.
func (c client) expectSince(began time.Time, t protocols.Time) {
	c.expect(protocols.TimeOf(began) <= t && t <= protocols.TimeOf(c.trueTime())+1,
		"progress: a liar has chosen the time %v", t)
}

// trace asks who added a record, and when.
func (c client) trace(claim receipt.Claim, then func(*receipt.Receipt)) {
	details := receipt.NewDetails(c.committee, []receipt.Claim{claim}, true)
	c.query(details, func() {
		r := details.Receipts()[0]
		c.accept(r, nil)
		c.expectSince(epoch, r.StoredBy)
		then(r)
	})
}

// proveAbsent asks about a record that may be there, and one that nobody adds.
func (c client) proveAbsent(set protocols.Name, id protocols.RecordID) {
	began := c.trueTime()
	absence := receipt.NewAbsence(c.committee, set, []protocols.RecordID{id, {}})
	c.query(absence, func() {
		proofs := absence.Receipts()
		if proofs[0] != nil {
			c.accept(proofs[0], nil)
		} else {
			_, isStored := c.facts.stored[receipt.ClaimOf(setNamed(set), 0, id)]
			c.expect(isStored, "progress: a record that is not stored is said to be there")
		}
		c.expect(proofs[1] != nil, "progress: there is no proof of absence")
		c.accept(proofs[1], nil)
		c.expectSince(began, proofs[1].AsOf)
	})
}

// export has some sets and ledgers sealed, as the real client does.
func (c client) export(objects []protocols.Object, isWhole bool, then func(*receipt.Receipt)) {
	horizon := gset.NewMark(c.committee)
	c.query(horizon, func() {
		c.measure(objects, nil, func(parts []receipt.Part) {
			plan := receipt.Plan{Cut: horizon.Point.Cut, Parts: parts, Whole: isWhole}
			seal := receipt.NewSeal(c.committee, plan, horizon.Tickets)
			c.query(seal, func() {
				c.acceptSeal(seal.Receipt(), plan)
				c.awaitSigners(seal, func() {
					c.acceptSeal(seal.Receipt(), plan)
					then(seal.Receipt())
				})
			})
		})
	})
}

func (c client) measure(objects []protocols.Object, parts []receipt.Part, then func([]receipt.Part)) {
	if len(objects) == len(parts) {
		then(parts)
		return
	}
	o := objects[len(parts)]
	if o.Kind == protocols.KindAdd {
		c.measure(objects, append(parts, receipt.Part{Object: o}), then)
		return
	}
	length := ledger.Source{Committee: c.committee, Ledger: o}.Length(gset.Linearizable)
	c.query(length, func() {
		c.measure(objects, append(parts, receipt.Part{Object: o, Length: length.Result()}), then)
	})
}

// awaitSigners gives further servers a while to sign.
func (c client) awaitSigners(seal *receipt.Seal, then func()) {
	const grace = time.Second
	seal.Need = c.committee.MostlyCorrect()
	deadline := c.now + grace
	(&round{
		client: c, exchange: seal, deliver: c.ask, then: func(*protocols.Refusal) {},
		abandoned: func() bool { return c.now >= deadline },
	}).run(len(c.servers))
	c.open++
	c.after(grace, func() {
		c.open--
		then()
	})
}

func (c client) acceptSeal(r *receipt.Receipt, plan receipt.Plan) {
	for _, s := range c.correct() {
		if e, found := s.export(plan); found {
			c.accept(r, e)
			return
		}
	}
	c.failf("false seal: no correct server holds its export")
}

// demandEvidence asks a calm cluster for each kind.
func (c client) demandEvidence(objects []protocols.Object) {
	for _, o := range objects {
		if i := slices.IndexFunc(c.facts.claims, func(c receipt.Claim) bool { return c.Object() == o }); i >= 0 {
			c.trace(c.facts.claims[i], func(r *receipt.Receipt) {
				c.expect(len(r.Authors) > 0, "progress: %v has no author", r.Claim)
			})
		}
	}
	c.proveAbsent("a", protocols.IDOf([]byte("0")))
	began := c.trueTime()
	c.export(objects, true, func(r *receipt.Receipt) { c.expectSince(began, r.AsOf) })
	c.awaitClients()
}

// Signatures make a seed slow, so by default it runs half as many.
func TestRandomEvidence(t *testing.T) {
	eachOfSeeds(t, cmp.Or(*seedCount, seeds()/2), []int{4, 4, 5, 4, 7, 4}, randomEvidence)
}

func randomEvidence(w *world, n int) {
	w.runs = pick(w, bothMachines, bothMachines, replicasOnly)
	c := w.stormyServers(n)
	c.keepFacts()
	c.giveClocks()
	c.start()
	users, honest, cheat := []client{c.user(), c.user()}, c.owner(), c.owner()
	auditor, swindler := c.user(), c.swindler()
	objects := []protocols.Object{setNamed("a"), setNamed("b"), honest.source.Ledger, cheat.source.Ledger}
	set := func() protocols.Name { return pick[protocols.Name](w, "a", "a", "b") }
	text := func() string { return fmt.Sprint(w.rng.IntN(12)) }
	unique := func() string { return fmt.Sprint(w.rng.Uint64()) }
	sealFalsely := func() { swindler.seekSeals(objects) }
	sealHonestly := func() {
		isWhole := w.chance(0.5)
		isLeftOut := func(protocols.Object) bool { return !isWhole && w.chance(0.4) }
		auditor.export(slices.DeleteFunc(slices.Clone(objects), isLeftOut), isWhole, func(*receipt.Receipt) {})
	}
	actions := []func(){
		func() { // Questions that race with an add, and that follow it at once.
			user := pick(w, users...)
			request := user.request(set(), text(), text(), text())
			r := request.Request()
			deny := func() {
				swindler.seekAbsence(r.Name, r.IDs[0])
				auditor.proveAbsent(r.Name, r.IDs[0])
			}
			w.after(w.upTo(10*w.weather.delay), pick(w, deny, sealFalsely))
			user.finish(request, pick(w, deny, deny, sealFalsely))
		},
		func() { users[0].drop(users[0].request(set(), text()), pick(w, c.servers...)) },
		func() {
			honest.finish(honest.next(unique(), unique()), pick(w, sealFalsely, sealFalsely, sealHonestly))
		},
		func() {
			if len(c.facts.claims) > 0 {
				claim := pick(w, c.facts.claims...)
				swindler.seekDetails(claim)
				auditor.trace(claim, func(*receipt.Receipt) {})
			}
		},
		cheat.equivocate,
		sealHonestly,
	}
	if w.runs == bothMachines {
		objects = append(objects, orderedLedger)
		actions = append(actions, func() {
			user := pick(w, users...)
			user.finish(user.entry(unique(), unique()), pick(w, sealFalsely, sealFalsely, sealHonestly))
		})
	}
	for range 3 + w.rng.IntN(8) {
		w.after(w.upTo(storm), pick(w, actions...))
	}
	w.runFor(storm)
	w.heal()
	sealFalsely()
	auditor.demandEvidence(objects)
	c.checkCharges()
}
