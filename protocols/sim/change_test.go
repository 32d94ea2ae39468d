package sim

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
	"github.com/bdso-project/bdso/protocols/replica"
)

const (
	// changeStorm is how long faults go on around each change.
	changeStorm = 1500 * ms
	// promptChange is how long a change may take over a healthy network, and callingOff how long one that was
	// interrupted may take to end.
	promptChange = 10 * time.Second
	callingOff   = 30 * time.Second
)

// A reign is a dynasty with its clients.
type reign struct {
	*dynasty
	user           *identity.Key
	honest, forker *owner
	// ordered has the text of each ordered append that has been acknowledged.
	ordered []string
	// unmatched is a deal that only one party accepts.
	unmatched *bargain
	promises  *deal.Promises
}

func TestRandomChanges(t *testing.T) { eachSeed(t, []int{4, 4, 4, 7, 4, 4, 5, 4}, randomChanges) }

func randomChanges(w *world, n int) {
	w.runs = pick(w, replicasOnly, replicasOnly, bothMachines)
	d := w.newDynasty(n)
	d.first.sets.releasedClients = pick(w, 0, 0, 0.3)
	if w.chance(0.2) {
		d.first.budgets = tightBudgets
	}
	if w.chance(0.1) {
		d.first.keepFacts()
	}
	d.corrupt(d.hosts, d.first.committee.F())
	if w.chance(0.08) {
		w.newCluster(4).start()
		if w.chance(0.5) { // The other coordinates, and this one is a target.
			slices.Reverse(w.clusters)
		}
	}
	r := d.start().newReign()
	r.beginDeals()
	for changes := pick(w, 1, 1, 1, 1, 1, 2); changes > 0; changes-- {
		r.changeInAStorm()
	}
	r.conclude()
}

// corrupt gives up to so many hosts a fault.
func (d *dynasty) corrupt(hosts []*host, most int) {
	for _, i := range d.rng.Perm(len(hosts))[:min(len(hosts), pick(d.world, most, most, d.rng.IntN(most+1)))] {
		if d.chance(0.35) {
			hosts[i].setFault(unreliable, "", 0)
			continue
		}
		mode := pick(d.world, "", "", liar.Equivocate, liar.Omit, pick(d.world, liar.Modes()...))
		t := tricks(d.rng.Uint32()) & pick(d.world, allTricks, allTricks&^withholding&^falseStates)
		hosts[i].setFault(lying, mode, t)
	}
}

func (d *dynasty) newReign() *reign {
	return &reign{dynasty: d, user: d.first.user().key, honest: d.first.owner(), forker: d.first.owner()}
}

func (r *reign) start() *reign {
	r.dynasty.start()
	return r
}

// client has either the cluster's first file or its latest.
func (r *reign) client() client { return client{pick(r.world, r.first, r.latest()), r.user} }

func (r *reign) text() string { return fmt.Sprint(r.rng.Uint32()) }

func (r *reign) appendOrdered() {
	text := r.text()
	c := r.client()
	c.write(c.entry(text), pick(r.world, gset.WaitStored, gset.WaitVisible), func(refusal *protocols.Refusal) {
		r.expect(refusal == nil, "an append was refused: %v", refusal)
		r.ordered = append(r.ordered, text)
	})
}

// act has some client do something.
func (r *reign) act() {
	wait := pick(r.world, gset.WaitVisible, gset.WaitVisible, gset.WaitStored, gset.WaitAccepted)
	switch r.rng.IntN(10) {
	case 0, 1, 2:
		r.client().add("s", wait, r.text())
	case 3: // Reads that race with an add.
		text := r.text()
		r.client().add("s", gset.WaitVisible, text)
		client{r.first, r.user}.has("s", text, gset.Linearizable, 4)
	case 4:
		r.client().get("s", pick(r.world, gset.Linearizable, gset.Linearizable, gset.Eventual))
	case 5, 6:
		r.honest.append(pick(r.world, gset.WaitVisible, gset.WaitVisible, gset.WaitStored), r.text())
	case 7:
		pick(r.world, r.honest, r.honest, r.forker).get(gset.Linearizable, func(uint64) {})
	case 8:
		r.forker.follow(r.forker.equivocate)(r.latest())
	}
	if r.runs != replicasOnly && r.chance(0.3) {
		r.appendOrdered()
	}
}

// probe adds in the latest epoch, and then reads with the file of an earlier one.
func (r *reign) probe(old *cluster) {
	text := r.text()
	writer := client{r.latest(), r.user}
	request := writer.request("s", text)
	writer.write(request, gset.WaitVisible, func(refusal *protocols.Refusal) {
		r.expect(refusal == nil, "an add was refused: %v", refusal)
		mark(old.sets.visible, request.Request())
		for range 4 {
			client{old, r.user}.has("s", text, gset.Linearizable, 1)
		}
	})
}

func (r *reign) newBargain(label string) *bargain {
	kinds := []protocols.Kind{protocols.KindAdd}
	if r.runs != replicasOnly {
		kinds = append(kinds, protocols.KindOrder)
	}
	return r.bargain(label, []*identity.Key{r.party(), r.party()}, kinds...)
}

// beginDeals may make one whose parties accept at any time, with promises that may be from an earlier epoch, and one
// that is never matched.
func (r *reign) beginDeals() {
	if len(r.clusters) > 1 || r.chance(0.3) {
		b := r.newBargain("sale")
		b.accept(0, false)
		b.gather(1, func(promises deal.Promises) {
			r.after(r.upTo(2*changeStorm), func() { b.acceptWith(1, promises) })
		})
	}
	if r.chance(0.15) {
		r.unmatched = r.newBargain("never")
		r.unmatched.gather(0, func(promises deal.Promises) {
			r.promises = &promises
			r.unmatched.acceptWith(0, promises)
		})
	}
}

func isFaulty(h *host) bool { return h.fault != sound }

// propose picks new members, of which at most their f have a fault, and starts those that are new.
func (d *dynasty) propose() (p proposal) {
	old := d.latest().hosts()
	n := pick(d.world, 4, 4, 4, 5, 5, 7)
	kept := min(n, pick(d.world, len(old), len(old), len(old)-1, d.rng.IntN(len(old)), 0))
	spare := identity.MaxFaults(n)
	for _, i := range d.rng.Perm(len(old)) {
		h := old[i]
		isStolen := isFaulty(h) && d.chance(0.25)
		switch {
		case isStolen:
			p.stolen = append(p.stolen, h)
		case isFaulty(h) && d.chance(0.6):
			p.absent = append(p.absent, h)
		}
		if len(p.members) < kept && !isStolen && (!isFaulty(h) || spare > 0) {
			p.members = append(p.members, h)
			if isFaulty(h) {
				spare--
			}
		}
	}
	kept = len(p.members)
	for len(p.members) < n {
		p.members = append(p.members, d.newHost(d.newKey()))
	}
	d.corrupt(p.members[kept:], spare)
	for _, h := range p.members[kept:] {
		h.start()
	}
	return p
}

// scheduleOutages brings bad weather, crashes and partitions. Unreliable hosts may die, or lose their disks.
func (d *dynasty) scheduleOutages() {
	w := d.world
	w.weather = weather{
		delay: pick(w, ms, 10*ms, 50*ms), sync: pick(w, ms, 5*ms, 20*ms),
		loss: pick(w, 0, 0, 0.02, 0.2), duplicate: pick(w, 0, 0.1), straggle: pick(w, 0, 0.01, 0.1),
	}
	d.hasStragglers = w.weather.straggle > 0
	d.crashes = pick(w, 0, 0.03, 0.2)
	for range pick(w, 0, 1, 4) {
		h := pick(w, d.hosts...)
		at := w.upTo(changeStorm)
		w.after(at, h.crash)
		w.after(at+w.upTo(pick(w, 10*ms, changeStorm-at+ms)), h.start)
	}
	for range pick(w, 0, 0, 1, 3) {
		at := w.upTo(changeStorm)
		w.after(at, func() { d.sever(identity.MemberSet(w.rng.Uint64())) })
		w.after(at+w.upTo(changeStorm-at+ms), func() { d.sever(0) })
	}
	for _, h := range d.hosts {
		if h.fault == unreliable && w.chance(0.5) {
			w.after(w.upTo(changeStorm), pick(w, h.die, h.loseDisks))
		}
	}
	// One member hears little of the broadcast or of the voting, or only one hears the precommits.
	c := d.latest()
	one := pick(w, c.servers...).id
	channel := pick(w, replica.Echo, replica.Ready, replica.Change)
	d.secrecy = 0
	switch w.rng.IntN(8) {
	case 0:
		c.drop = func(_, to identity.Member, on replica.Channel) bool { return to == one && on == channel }
	case 1:
		d.keepSecret(one, changeStorm/2)
	}
}

// keepSecret lets one member alone hear the precommits, and keeps the other old members in the dark for a while.
func (d *dynasty) keepSecret(from identity.Member, secrecy time.Duration) {
	c := d.latest()
	d.secrecy = secrecy
	var isDecisive bool
	c.tap = func(f replica.Frame) {
		if f.Channel == replica.Change {
			frame := changeFrameIn(f)
			isDecisive = frame.GetVote().GetVote().GetPrecommit() || frame.GetCertified() != nil
		}
	}
	c.drop = func(_, to identity.Member, on replica.Channel) bool {
		return on == replica.Change && isDecisive && to != from
	}
}

func (d *dynasty) heal() {
	d.notef("heal")
	d.weather = calm
	d.crashes = 0
	d.sever(0)
	for c := d.first; c != nil; c = c.next {
		c.drop = nil
	}
	d.start()
}

// changeInAStorm ends the latest epoch: by one of the plans that it applies under faults, or else once those are over.
func (r *reign) changeInAStorm() {
	old := r.latest()
	p := r.propose()
	plans := replica.Offers{r.approve(p)}
	if r.chance(0.15) {
		plans = append(plans, r.approve(r.propose()))
	} else if r.chance(0.1) {
		plans = append(plans, plans[0])
	}
	var applications []*application
	at := r.upTo(changeStorm / 2)
	for _, plan := range plans {
		involved := slices.DeleteFunc(slices.Clone(r.hosts), func(h *host) bool {
			return !plan.Involves(h.key.Public())
		})
		by := pick(r.world, involved...)
		liars := slices.DeleteFunc(involved, func(h *host) bool { return h.fault != lying })
		r.after(at+r.upTo(pick(r.world, 10*ms, 300*ms)), func() {
			if len(liars) > 0 && old.next == nil && r.chance(0.2) {
				r.usurp(plan, pick(r.world, liars...))
				return
			}
			a := r.apply(plan, by)
			if r.chance(0.15) {
				a.diesAt = replica.ChangeStep(1 + r.rng.IntN(int(replica.Deciding)))
			}
			applications = append(applications, a)
		})
	}
	r.scheduleOutages()
	bursts := 8
	isProbed := false
	r.moved = func() {
		if bursts > 0 && r.chance(0.7) {
			bursts--
			r.after(r.upTo(2*tickTime), r.act)
		}
		if old.next != nil && r.secrecy > 0 && !isProbed {
			isProbed = true
			r.probe(old)
		}
	}
	for range 2 + r.rng.IntN(6) {
		r.after(r.upTo(changeStorm), r.act)
	}
	r.runFor(changeStorm + 2*ms)

	r.heal()
	r.await(callingOff, func() string {
		for _, a := range applications {
			// It would wait for ever for a member with a fault, or for the quorum of the new.
			if step, _ := a.driver.Step(); step < replica.Pausing {
				a.end()
			}
		}
		if r.applying > 0 && old.next == nil {
			return "progress: `apply` has not ended"
		}
		return ""
	})
	r.awaitCalm(callingOff)
	if old.next == nil {
		p.absent = slices.DeleteFunc(old.hosts(), func(h *host) bool { return !isFaulty(h) })
		r.insist(p)
	}
	for _, h := range r.hosts {
		if !r.latest().committee.WasMember(h.key.Public()) {
			h.die() // Its plan has lost.
		}
	}
	r.haunt()
	if r.promises != nil {
		r.rob(r.unmatched, *r.promises)
	}
}

// insist lets what is still on its way arrive, if that might start an attempt, and then demands the change.
func (r *reign) insist(p proposal) {
	old := r.latest()
	if r.hasStragglers {
		r.runFor(2 * time.Second)
		r.awaitCalm(callingOff)
	}
	if old.next == nil {
		r.demand(p)
	}
}

func (r *reign) usurp(plan *replica.Plan, by *host) {
	u := &usurper{host: by, plan: plan, until: r.now + changeStorm}
	switch r.rng.IntN(8) {
	case 0:
		u.stalls = true
	case 1, 2:
		u.hoards = true
		u.until += 6 * time.Second
	case 3, 4, 5:
		u.shunned = []*host{pick(r.world, r.latest().hosts()...)}
	}
	u.run()
}

// conclude demands every guarantee of the latest epoch.
func (r *reign) conclude() {
	r.moved = nil
	c := r.latest()
	client{c, r.user}.add("s", gset.WaitVisible, "last")
	r.honest.append(gset.WaitVisible, "last")
	if r.runs != replicasOnly {
		r.appendOrdered()
	}
	r.await(patience, func() string {
		for _, s := range c.correct() {
			if s.replica == nil && !s.retired {
				return fmt.Sprintf("progress: %v does not serve", s.host)
			}
		}
		for _, b := range r.bargains {
			if b != r.unmatched && b.stored != b.terms.All() {
				return "deal liveness: an acceptance is not stored"
			}
		}
		return ""
	})
	r.clusters[slices.Index(r.clusters, r.first)] = c
	for _, o := range c.owners {
		o.follow(func() {})(c)
	}
	r.converge()
	for _, b := range r.bargains {
		b.settle()
	}
	s := pick(r.world, slices.DeleteFunc(c.correct(), func(s *server) bool { return s.retired })...)
	s.checkWatch()
	if r.runs != replicasOnly {
		r.checkOrdered(s)
	}
	if c.facts.stored != nil {
		r.checkEvidence(s)
	}
	if r.chance(0.25) {
		_, err := replica.Check(s.disk.synced, c.committee)
		err = cmp.Or(err, order.Check(s.orderer.disk.synced, c.committee))
		r.expect(err == nil, "the store of %v fails its check: %v", s.host, err)
	}
}

func (r *reign) checkOrdered(s *server) {
	r.await(patience, func() string {
		entries := s.orderer.entries()
		for _, text := range r.ordered {
			i := slices.Index(entries, text)
			if i < 0 {
				return fmt.Sprintf("consistency: %v lacks an ordered entry that was acknowledged", s.host)
			}
			r.expect(!slices.Contains(entries[i+1:], text), "validity: an ordered entry is there twice")
		}
		return ""
	})
}

// checkEvidence asks the latest members for each kind, about all that the earlier ones have stored too.
func (r *reign) checkEvidence(s *server) {
	for e := range s.sets.visible {
		s.facts.finished = append(s.facts.finished, finish{item{setNamed(e.set), e.id}, r.trueTime()})
	}
	r.runFor(2 * ms)
	objects := slices.Concat(objectsIn(s.view()), objectsIn(s.viewOf(orderedLedger)))
	// A leg's author is its party, which signs no request, and what a forker has signed may be void.
	s.facts.claims = slices.DeleteFunc(slices.Clone(s.facts.claims), func(c receipt.Claim) bool {
		return c.Name == "t" || c.Object() == r.forker.source.Ledger
	})
	client{s.cluster, r.user}.demandEvidence(objects)
}

// checkWatch follows a set by cursors from the start of the first epoch. It must meet each record once.
func (s *server) checkWatch() {
	reader := replica.Reader{Committee: s.committee, Access: liar.AllowAll{}, PageSize: gset.PageSize}
	goal := replica.CutOf(s.disk.synced, s.committee)
	var met []protocols.RecordID
	for d := (&gset.Delta{Until: brb.Cut{}}); d.Epoch < s.committee.Epoch() || goal.Ahead(d.Until) > 0; {
		if d.Epoch < s.committee.Epoch() {
			d = d.NextInPast(s.committee)
		} else {
			d = d.Next(goal)
		}
		var err error
		d, _, err = gset.ParseCursor(s.committee, "s", d.Cursor(s.committee.ID(), "s", protocols.RecordID{}))
		s.expect(err == nil, "a cursor is refused: %v", err)
		listing := gset.Listing{Committee: s.committee, Set: "s", Delta: d}
		query, _ := replica.ParseQuery(listing.Page("").Ask(s.id))
		reply := s.lookUp(reader, query)
		page, isPage := reply.GetOf().(*pb.Reply_Page)
		s.expect(isPage, "a watch is refused: %v", reply)
		ids, _ := protocols.SplitHashes[protocols.RecordID](page.Page, gset.PageSize)
		met = append(met, ids...)
	}
	slices.SortFunc(met, func(a, b protocols.RecordID) int { return slices.Compare(a[:], b[:]) })
	all := idsIn(s.view(), setNamed("s"))
	s.expect(slices.Equal(met, all), "a watch has met %d records, and the set has %d", len(met), len(all))
}
