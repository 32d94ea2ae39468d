package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/slowlink"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/replica"
)

// longStorm leaves time for one fault to end and another to begin.
const longStorm = 5 * time.Second

// A saga is a cluster's history of cheating clients, changing rules, restarts, lost disks and liars, with at most
// f servers faulty at once.
type saga struct {
	*cluster
	// bulk is about how many bytes one act of cheating spends.
	bulk int
	// entitled has every key that any server has ever given a right.
	entitled map[identity.PublicKey]bool
	cheats   []client
	// kept has the batches that servers signed before they lost their disks.
	kept   []*brb.Batch
	healed bool
}

func TestRandomHistories(t *testing.T) { eachSeed(t, []int{4, 4, 5, 4, 7, 4}, randomHistory) }

func randomHistory(w *world, n int) {
	g := &saga{cluster: w.newCluster(n), bulk: 40 << 10, entitled: map[identity.PublicKey]bool{}}
	g.sets.fickle = true
	switch {
	case w.chance(0.6):
		g.budgets = tightBudgets
		g.bulk = tightBudgets.Client
	case n == 4 && w.chance(0.04): // It takes much longer to spend the default budgets.
		g.bulk = g.budgets.Client
	}
	g.sets.releasedClients = pick(w, 0, 0.3)
	g.start().runFor(400 * ms)
	user := g.user()
	honest := g.owner()
	forker := g.owner()
	g.cheats = []client{g.user(), g.user(), g.user()}

	g.scheduleOutages(longStorm)
	g.liarsDrip = w.chance(0.5)
	if w.chance(0.2) {
		pick(w, g.servers...).throttle(pick(w, thinRate, 10*thinRate))
	}
	for range g.committee.F() {
		g.after(g.upTo(longStorm/2), g.beginFault)
	}
	actions := []func(){
		func() {
			user.add("s", pick(w, gset.WaitVisible, gset.WaitStored, gset.WaitAccepted), fmt.Sprint(w.rng.Uint32()))
		},
		func() { honest.append(gset.WaitVisible, "entry") },
		func() { // Whatever is firm by then, these must end.
			pick(w, honest, forker).get(gset.Linearizable, func(uint64) {})
			user.get("s", gset.Linearizable)
		},
		forker.equivocate,
		func() { pick(w, g.cheats...).orphan(pick(w, g.servers...), g.bulk) },
		func() { pick(w, g.cheats...).fork(g.bulk, g.some()...) },
		g.writeWhereAllowed, g.writeWhereAllowed, g.changeRules, g.feedLiars, g.feedLiars, g.copyAnAcceptance, g.replay,
	}
	for range 6 + w.rng.IntN(18) {
		w.after(w.upTo(longStorm), pick(w, actions...))
	}
	for range longStorm / (250 * ms) {
		w.runFor(250 * ms)
		g.checkMemory()
	}

	g.heal()
	g.demandPromptWrites(user, honest)
	g.checkMemory()
	g.checkLiarsDisk()
	w.converge()
}

func (g *saga) some() (servers []*server) {
	for _, m := range g.rng.Perm(len(g.servers))[:1+g.rng.IntN(len(g.servers)-1)] {
		servers = append(servers, g.servers[m])
	}
	return servers
}

// beginFault makes a server lie for good, or lose its disk. Once that one says that it has recovered, it no longer
// counts among the f, and another fault begins.
func (g *saga) beginFault() {
	if g.healed {
		return
	}
	s := pick(g.world, slices.DeleteFunc(slices.Clone(g.servers), (*server).faulty)...)
	if g.chance(0.5) {
		mode := pick(g.world, liar.Equivocate, liar.Forge, pick(g.world, liar.Modes()...))
		g.notef("server %d lies: %s", s.id, mode)
		s.crash()
		s.lie(mode)
		g.broadcasts.retire(s)
		s.start()
		return
	}
	s.amnesic = true
	backup := pick(g.world, newTable(), s.disk.synced.clone())
	last := s.withhold(identity.MemberSet(g.rng.Uint64()))
	g.after(g.upTo(time.Second), func() {
		s.withholding = nil
		g.kept = append(g.kept, last.batches...)
		s.restore(backup)
		s.restored = len(backup.keys()) > 0
		s.start()
		s.onceRecovered(func() {
			g.after(g.upTo(time.Second), last.arrive)
			g.beginFault()
		})
	})
}

func (g *saga) writeWhereAllowed() {
	servers := g.some()
	for range 1 + g.rng.IntN(4) {
		writer := g.writerAt(servers...)
		g.cheats = append(g.cheats, writer)
		if g.chance(0.3) {
			writer.fork(g.bulk, servers...)
			continue
		}
		junk := writer.junk(g.bulk, g.bulk/3)
		for _, s := range servers[:1+g.rng.IntN(len(servers))] {
			s.take(junk...)
		}
	}
}

func (g *saga) changeRules() {
	key := pick(g.world, g.cheats...).key.Public()
	for _, s := range pick(g.world, g.some(), g.servers) {
		g.noteRights(s)
		s.rules.grants = slices.DeleteFunc(s.rules.grants, func(each grant) bool { return each.key == key })
		if g.chance(0.3) {
			s.rules.allow(key, "", protocols.Write)
		}
	}
}

func (g *saga) noteRights(s *server) {
	for _, each := range s.rules.grants {
		g.entitled[each.key] = true
	}
}

func (g *saga) liars() []*server {
	return slices.DeleteFunc(slices.Clone(g.servers), func(s *server) bool { return s.liar == nil })
}

// feedLiars has them endorse what a key with no right has signed, or rivals by a key that has one.
func (g *saga) feedLiars() {
	for _, s := range g.liars() {
		for range 4 {
			s.take(g.stranger().junk(g.bulk, g.bulk/3)...)
		}
		pick(g.world, g.stranger(), pick(g.world, g.cheats...)).fork(g.bulk, s, s)
	}
}

func (g *saga) copyAnAcceptance() {
	b := g.bargain(fmt.Sprint(g.rng.Uint32()), []*identity.Key{g.party(), g.party()}, protocols.KindAdd)
	b.gather(0, func(promises deal.Promises) {
		for _, s := range append(g.some(), g.liars()...) {
			g.after(g.upTo(time.Second), func() { s.take(b.copies(promises, 4)...) })
		}
	})
}

// replay has the liars play batches from earlier lives, and vote for them.
func (g *saga) replay() {
	for _, s := range g.liars() {
		for _, b := range g.kept {
			s.say(g.committee.All(), b, replica.Send, replica.Echo, replica.Ready)
		}
	}
}

// heal makes the network healthy. Liars go on lying, and as many servers stop for good as the cluster can bear.
func (g *saga) heal() {
	g.notef("heal")
	g.healed = true
	g.weather = calm
	g.reconnect()
	g.start()
	spare := g.committee.F()
	for _, s := range g.servers {
		s.link.rate = 0
		if s.faulty() {
			spare--
		}
	}
	for _, m := range g.rng.Perm(len(g.servers)) {
		if s := g.servers[m]; spare > 0 && !s.faulty() {
			spare--
			s.crash()
			s.retired = true
			g.broadcasts.retire(s)
		}
	}
	g.replay()
}

// demandPromptWrites is the check of progress: an honest add, append and deal each finish in time.
func (c *cluster) demandPromptWrites(user client, honest *owner) {
	text := strings.Repeat("x", 2000)
	user.add("s", gset.WaitVisible, text)
	honest.append(gset.WaitVisible, text)
	b := c.bargain("honest", []*identity.Key{c.party(), c.party()}, protocols.KindAdd)
	b.accept(0, false)
	b.accept(1, false)
	var slowest time.Duration
	for _, s := range c.servers {
		slowest = max(slowest, s.link.longest)
	}
	// A server whose link has just been slow cannot know that it no longer is.
	c.await(promptly+slowlink.Margin*slowest, func() string {
		complete := 0
		for _, s := range c.correct() {
			if record := s.view().Deal(b.terms.ID()); record != nil && record.Complete() {
				complete++
			}
		}
		switch {
		case !c.sets.visible[element{"s", protocols.IDOf([]byte(text))}]:
			return "progress: an honest add has not finished"
		case honest.visible < honest.head.Length:
			return "progress: an honest append has not finished"
		case complete < c.committee.OneCorrect():
			return "progress: an honest deal has not finished"
		}
		return ""
	})
}

func (c *cluster) checkMemory() {
	for _, s := range c.correct() {
		c.expect(s.pendingCost() <= 2*c.budgets.Own, "memory: server %d has %d bytes pending", s.id, s.pendingCost())
	}
}

// checkLiarsDisk bounds what keys with no right have put on each disk. Each such request was paid for to Q−f correct
// servers, or else to this one. A server that loses its disk starts with a full bucket.
func (g *saga) checkLiarsDisk() {
	buckets := len(g.servers)
	for _, s := range g.servers {
		g.noteRights(s)
		buckets += s.losses
	}
	refilled := int(int64(g.budgets.Member) * int64(g.now/tickTime) / int64(g.budgets.Refill))
	each := g.budgets.Member + refilled
	limit := len(g.liars()) * (each + each*(buckets-g.committee.F()-1)/(g.committee.Quorum()-g.committee.F()))
	for _, s := range g.correct() {
		cost := s.heldCost(func(r *protocols.Request) bool { return !g.entitled[r.Author] })
		g.expect(cost <= limit, "disk: liars have put %d bytes on server %d, and may put %d", cost, s.id, limit)
	}
}

// lastWords are the frames that a server sent just before it lost its disk, and that are still on their way.
type lastWords struct {
	to      identity.MemberSet
	frames  []func()
	batches []*brb.Batch
}

// withhold keeps back all that a server sends to some members from now on.
func (s *server) withhold(to identity.MemberSet) *lastWords {
	s.withholding = &lastWords{to: to}
	return s.withholding
}

func (l *lastWords) arrive() {
	for _, arrive := range l.frames {
		arrive()
	}
}

// onceRecovered waits until a server says that it has recovered, and takes its word for it.
func (s *server) onceRecovered(then func()) {
	if !s.recovery.Recovered {
		s.after(tickTime, func() { s.onceRecovered(then) })
		return
	}
	s.notef("server %d has recovered", s.id)
	s.amnesic = false
	then()
}
