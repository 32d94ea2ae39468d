package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/voteliar"
	"github.com/bdso-project/bdso/protocols/liar"
)

const (
	// orderingStorm is long enough for several rounds of one height.
	orderingStorm = 2 * storm
	// resumption is how long an append may take once the network has healed.
	resumption = 30 * time.Second
)

func (c client) entry(texts ...string) protocols.VerifiedRequest {
	return c.sign(protocols.Header{Kind: protocols.KindOrder, Name: orderedLedger.Name}, bytesOf(texts)...)
}

// appendOrdered sends a request until f+1 servers have stored it.
func (c client) appendOrdered(request protocols.VerifiedRequest) {
	c.write(request, gset.WaitStored, func(refusal *protocols.Refusal) {
		c.expect(refusal == nil, "an append was refused: %v", refusal)
	})
}

// lieInVoting makes a server lie to the other members alone.
func (s *server) lieInVoting(mode voteliar.Mode) {
	s.notef("server %d lies in the voting: %s", s.id, mode)
	s.liar = liar.New("", liar.Config{Committee: s.committee, Key: s.key})
	s.orderer.voter = voteliar.New(mode, s.committee, s.key, s.rng.Uint64())
}

func TestRandomOrdering(t *testing.T) { eachSeed(t, []int{4, 5, 4, 7}, randomOrdering) }

func randomOrdering(w *world, n int) {
	w.runs = orderersOnly
	c := w.newCluster(n)
	if w.chance(0.2) {
		c.ordering.room = order.Room{PerKey: 3 << 10, InAll: 5 << 10}
	}
	c.chooseVotingFaults()
	c.scheduleOutages(orderingStorm)
	c.scheduleVoteLosses()
	c.start()

	users := []client{c.user(), c.user(), c.user()}
	favourite := c.stranger()
	pick(w, c.servers...).rules.allow(favourite.key.Public(), "", protocols.Write)
	text := func() string { return fmt.Sprint(w.rng.Uint32()) }
	actions := []func(){
		func() { users[0].appendOrdered(users[0].entry(text())) },
		func() { users[1].appendOrdered(users[1].entry(text(), text())) },
		func() { // Two at once can be proposed in either order.
			users[0].appendOrdered(users[0].entry(text()))
			users[1].appendOrdered(users[1].entry(text()))
		},
		// Lying clients: one that a single server allows, and one that asks only some.
		func() { favourite.drop(favourite.entry(text()), c.servers...) },
		func() { users[2].drop(users[2].entry(text()), c.servers[w.rng.IntN(n):]...) },
	}
	for range 2 + w.rng.IntN(8) {
		w.after(w.upTo(orderingStorm), pick(w, actions...))
	}
	w.runFor(orderingStorm)

	c.healOrdering()
	users[0].appendOrdered(users[0].entry("after healing"))
	c.awaitOrdering(resumption)
}

// chooseVotingFaults makes up to f servers lie or lose their disks. The first leader is often one.
func (c *cluster) chooseVotingFaults() {
	members := c.rng.Perm(c.committee.N())
	if c.chance(0.5) {
		slices.Sort(members)
	}
	mode := pick(c.world, voteliar.Modes()...)
	for _, m := range members[:pick(c.world, c.committee.F(), c.committee.F(), c.rng.IntN(c.committee.F()+1))] {
		if c.chance(0.2) {
			c.servers[m].scheduleAmnesia(orderingStorm)
		} else {
			c.servers[m].lieInVoting(pick(c.world, mode, mode, voteliar.Equivocate, pick(c.world, voteliar.Modes()...)))
		}
	}
}

// scheduleVoteLosses aims at the moments that matter, which blind loss seldom finds: it keeps one kind
// of frame from some servers for a while, or restarts servers just as they vote.
func (c *cluster) scheduleVoteLosses() {
	kinds := []func(packet) bool{
		packet.isPrevote,
		packet.isPrecommit,
		func(p packet) bool { return p.isPrecommit() || p.GetDecisions() != nil },
		func(p packet) bool { return p.isPrevote() || p.GetPolka() != nil },
		func(p packet) bool { return p.GetProposal() != nil },
	}
	hidePolkas := c.chance(0.3)
	restarts := pick(c.world, 0, 0, 0.02, 0.1)
	for range pick(c.world, 0, 4, 12) {
		kind := pick(c.world, kinds...)
		what := pick(c.world, lose, lose, delay)
		deaf := identity.MemberSet(c.rng.Uint64() | c.rng.Uint64())
		c.after(c.upTo(orderingStorm), func() {
			c.deliverLate()
			c.ordering.rule = func(p packet) fate {
				if p.GetVote() != nil && c.chance(restarts) {
					c.servers[p.from].bounce()
				}
				if kind(p) && deaf.Has(p.to) || hidePolkas && p.GetPolka() != nil {
					return what
				}
				return pass
			}
		})
	}
}

// bounce restarts a server at once.
func (s *server) bounce() {
	s.inThisLife(s.upTo(10*ms), func() {
		s.crash()
		s.start()
	})
}

// healOrdering makes the network timely. Liars go on lying, and as many servers stop for good as the
// cluster can then bear.
func (c *cluster) healOrdering() {
	c.notef("heal")
	c.weather = calm
	c.ordering.rule = nil
	c.deliverLate()
	c.reconnect()
	c.start()
	c.await(resumption, func() string {
		for _, s := range c.correct() {
			if health := s.orderer.machine.Health(); int(health.Life) < s.losses || health.Rejoining {
				return fmt.Sprintf("progress: server %d has not rejoined: %+v", s.id, health)
			}
		}
		return ""
	})
	spare := c.committee.F() - (len(c.servers) - len(c.correct()))
	for _, m := range c.rng.Perm(len(c.servers)) {
		if s := c.servers[m]; spare > 0 && s.liar == nil {
			spare--
			s.crash()
			s.retired = true
		}
	}
}

// awaitOrdering demands that every append ends, and that the correct servers that are up come to have
// the same ledger, say that they are ready, and pass a check of their stores.
func (c *cluster) awaitOrdering(limit time.Duration) {
	up := slices.DeleteFunc(c.correct(), func(s *server) bool { return s.orderer.machine == nil })
	c.await(limit, func() string {
		if c.open > 0 {
			return fmt.Sprintf("progress: %d appends have not ended", c.open)
		}
		for _, s := range up {
			health := s.orderer.machine.Health()
			if s.orderer.height() != up[0].orderer.height() || health.Problem != "" {
				return fmt.Sprintf("progress: server %d is not in step: %+v", s.id, health)
			}
		}
		return ""
	})
	for _, s := range up {
		c.expect(slices.Equal(s.orderer.entries(), up[0].orderer.entries()), "agreement: server %d has another ledger",
			s.id)
	}
	err := order.Check(pick(c.world, up...).orderer.disk.synced, c.committee)
	c.expect(err == nil, "a store fails its check: %v", err)
}
