package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/change"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// changeScenario runs a script on n hosts that have not started.
func changeScenario(t *testing.T, n int, script func(r *reign)) {
	t.Parallel()
	for seed := range uint64(3) {
		if _, failure := simulate(t, seed, func(w *world) { script(w.newDynasty(n).newReign()) }); failure != "" {
			t.Fatalf("seed %d %s", seed, failure)
		}
	}
}

// newcomers returns hosts that have started.
func (d *dynasty) newcomers(count int) (hosts []*host) {
	for range count {
		hosts = append(hosts, d.newHost(d.newKey()))
	}
	d.start()
	return hosts
}

func (r *reign) add(wait gset.Wait) {
	client{r.latest(), r.user}.add("s", wait, r.text())
	r.await(patience, func() string {
		if len(r.first.sets.owed) < len(r.first.sets.allowed) {
			return "progress: an add has not finished"
		}
		return ""
	})
}

func (d *dynasty) awaitSuccessor(old *cluster) {
	d.await(callingOff, func() string {
		if old.next == nil {
			return "progress: the epoch has not ended"
		}
		return ""
	})
}

// opening returns the order that starts an attempt.
func (h *host) opening(plan *replica.Plan, number uint64, holds bool) replica.ChangeOrder {
	q := &pb.ChangeQuery{Plan: plan.Proto(), Number: number, Starter: h.signAttempt(plan, number), Hold: holds}
	order, err := replica.ParseChangeOrder(plan.Old, h.key.Public(), q)
	h.expect(err == nil, "%v", err)
	return order
}

func TestAMemberThatMissedTheStartOfAnAttemptHelpsToCallItOff(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.start().hosts
		r.runFor(time.Second)
		h[2].crash()
		h[3].crash()
		plan := r.approve(proposal{members: h})
		h[0].obey(&instruction{ChangeOrder: h[0].opening(plan, 1, false)}, func(*pb.Reply) {})
		r.runFor(time.Second)
		r.expect(h[1].server.hold.Attempt == 1, "the scene is not set")
		r.start().awaitCalm(callingOff)
	})
}

func TestAMemberDrainsAfreshInEachAttempt(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.start().hosts
		plan := r.approve(proposal{members: h})
		r.runFor(time.Second)
		h[0].obey(&instruction{ChangeOrder: h[0].opening(plan, 1, false)}, func(*pb.Reply) {})
		r.runFor(time.Second)
		var decision *replica.Message
		r.first.drop = func(_, to identity.Member, on replica.Channel) bool { return to == 0 && on == replica.Change }
		r.first.tap = func(f replica.Frame) {
			if f.Channel == replica.Change && changeFrameIn(f).GetCertified().GetQuorum().GetVote().GetPrecommit() {
				decision = r.first.decode(h[1].server, f)
			}
		}
		r.runFor(10 * time.Second)
		s := h[0].server
		r.expect(decision != nil && s.hold.Attempt == 1, "the scene is not set")
		var stage change.Stage
		s.input(func() { // One turn brings the end of an attempt, a write, and the next attempt.
			s.replica.Step(1, decision)
			r.expect(s.replica.Submit(client{r.first, r.user}.request("s", "a")) == nil, "the write was not accepted")
			s.replica.Obey(h[0].opening(plan, 2, true), func(reply *pb.Reply) { stage = reply.GetChange().GetStage() })
		})
		r.runFor(tickTime)
		r.expect(stage == change.Draining, "it is at %v, with a write that it has not broadcast", stage)
	})
}

// Five of seven have signed, two of which lie. The two that are behind have only three to learn from.
func TestMembersThatAreBehindLearnFromTheFewThatHaveSigned(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.start().add(gset.WaitVisible)
		members := r.newcomers(7)
		members[0].crash()
		members[1].crash()
		r.succeed(proposal{members: members})
		r.runFor(time.Second)
		members[2].die()
		members[3].die()
		r.start().conclude()
	})
}

// succeed applies a plan, and waits only until it is decided.
func (r *reign) succeed(p proposal) {
	old := r.latest()
	r.apply(r.approve(p), old.servers[0].host)
	r.awaitSuccessor(old)
}

func TestALiarAndAnotherLearnerCannotKeepAMemberFromLearning(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.start().add(gset.WaitVisible)
		members := r.newcomers(5)
		members[0].crash()
		r.succeed(proposal{members: members})
		r.runFor(time.Second)
		h := members[0]
		learner, err := replica.NewLearner(replica.Config{
			Committee: r.latest().committee, Key: h.key, Budgets: r.first.budgets, Storage: newDisk(h.main),
		}, nil, deal.NewCoordinators(nil, nil))
		for lessons := 0; err == nil && !learner.IsDone(); lessons++ {
			r.expect(lessons < 10, "progress: it has learned nothing")
			var lesson protocols.Exchange
			lesson, _, _, err = learner.Next()
			for _, first := range members[1:3] {
				_ = lesson.Hear(first.server.id, &pb.Reply{Of: &pb.Reply_Archive{Archive: &pb.Archive{}}})
			}
			for _, other := range members[3:] {
				if s := other.server; !lesson.Done() {
					s.read(h.key.Public(), lesson.Ask(s.id), func(reply *pb.Reply) { _ = lesson.Hear(s.id, reply) })
				}
			}
		}
		r.expect(err == nil, "%v", err)
	})
}

func TestALiarCannotStartAttemptAfterAttempt(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.hosts[0].setFault(lying, "", 0)
		plan := r.start().approve(proposal{members: r.hosts})
		u := &usurper{host: r.hosts[0], plan: plan, stalls: true, until: time.Hour}
		u.run()
		r.runFor(45 * time.Second)
		r.expect(len(r.history.decided) == change.MaxAttempts, "%d attempts have ended", len(r.history.decided))
		r.add(gset.WaitVisible)
		r.apply(plan, r.hosts[1])
		r.awaitSuccessor(r.first)
		r.conclude()
	})
}

// The add rests on member 1 and the liar, and the liar leaves member 1 out.
func TestACutLeavesNoOldMemberOut(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		h[0].setFault(lying, "", obliging)
		plan := r.start().approve(proposal{members: append(r.newcomers(1), h[0], h[2], h[3])})
		r.runFor(time.Second)
		r.first.drop = func(_, to identity.Member, on replica.Channel) bool { return to > 1 && on == replica.Ready }
		request := client{r.first, r.user}.request("s", "a")
		h[0].server.take(request)
		h[1].server.take(request)
		r.runFor(4 * tickTime)
		r.expect(h[1].server.stores("s", "a") && !h[2].server.stores("s", "a"), "the scene is not set")
		mark(r.first.sets.owed, request.Request())
		(&usurper{host: h[0], plan: plan, shunned: h[1:2], until: r.now + 2*time.Second}).run()
		r.runFor(3 * time.Second)
		r.heal()
		r.awaitCalm(callingOff)
		r.expect(r.first.next == nil, "past the cut: the epoch has ended without member 1")
		r.hosts[4].die()
		r.conclude()
	})
}

func TestAnEarlierAttemptsCutIsNotTakenAgain(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.hosts[0].setFault(lying, "", obliging)
		plan := r.start().approve(proposal{members: r.hosts})
		u := &usurper{host: r.hosts[0], plan: plan, hoards: true, until: 2 * time.Second}
		u.run()
		r.runFor(3 * time.Second)
		r.expect(len(u.signatures) == 4, "the scene is not set")
		r.awaitCalm(callingOff)
		r.add(gset.WaitVisible)
		u.until = r.now + time.Second
		u.applying++
		u.act()
		r.runFor(time.Second)
		r.awaitCalm(callingOff)
		r.conclude()
	})
}

func TestAnOldMemberThatHasNotHeardTheDecisionDeniesNothing(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.keepSecret(0, 5*time.Second)
		r.succeed(proposal{members: r.newcomers(4)})
		r.add(gset.WaitVisible)
		r.hosts[0].crash()
		r.expect(r.hosts[1].known == r.first, "the scene is not set")
		client{r.first, r.user}.get("s", gset.Linearizable)
		r.runFor(time.Second)
		r.heal()
		r.conclude()
	})
}

func TestWritesThatWereOnlyAcceptedOutlastAChange(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		members := r.newcomers(4)
		r.runFor(time.Second)
		r.first.drop = func(_, _ identity.Member, on replica.Channel) bool { return on == replica.Ready }
		r.add(gset.WaitAccepted)
		r.add(gset.WaitVisible)
		r.honest.append(gset.WaitVisible, "firm")
		r.runFor(tickTime)
		r.expect(r.honest.visible == 1 && len(objectsIn(r.first.servers[0].view())) == 0, "the scene is not set")
		r.after(time.Second, r.heal)
		r.succeed(proposal{members: members})
		r.conclude()
	})
}

func TestAnAbsentMemberThatHoldsMoreThanTheCutStartsAgain(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		h[3].setFault(unreliable, "", 0)
		r.start().add(gset.WaitVisible)
		r.runFor(time.Second)
		r.first.drop = func(_, to identity.Member, on replica.Channel) bool { return to != 3 && on == replica.Ready }
		late := client{r.first, r.user}.request("s", "late")
		h[3].server.take(late)
		r.runFor(100 * ms)
		r.expect(h[3].server.point().Cut.Ahead(h[0].server.point().Cut) > 0, "the scene is not set")
		before := h[3].main
		r.demand(proposal{members: h, absent: h[3:]})
		r.conclude()
		r.expect(h[3].main != before, "it has kept its disk")
	})
}

func TestAMemberThatOnlyChangesItsKeyKeepsItsDisk(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.runs = bothMachines
		old := r.hosts[3]
		old.setFault(unreliable, "", 0)
		r.start().add(gset.WaitVisible)
		r.appendOrdered()
		r.runFor(time.Second)
		old.die()
		heir := r.newHost(r.newKey())
		heir.main, heir.ordered = old.main, old.ordered
		r.start().add(gset.WaitVisible)
		r.demand(proposal{members: append(r.hosts[:3:3], heir), stolen: []*host{old}})
		r.conclude()
		r.expect(heir.main == old.main, "it has discarded the disk")
	})
}

func TestNewMembersLearnMoreThanFitsInOneAnswer(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.runs = bothMachines
		user := client{r.first, r.user}
		r.start().runFor(time.Second)
		for i := range 280 {
			request := user.request("s", fmt.Sprint(i, string(make([]byte, 5<<10))))
			r.first.servers[0].take(request)
			r.first.servers[1].take(request)
			mark(r.first.sets.owed, request.Request())
			r.appendOrdered()
			r.awaitClients()
		}
		s := r.first.servers[0]
		batches, height := s.delivered(brb.Origin{}), s.orderer.height()
		r.expect(batches > 256 && height > 256, "the scene is not set: %d batches, %d decisions", batches, height)
		r.demand(proposal{members: r.newcomers(4)})
		r.conclude()
	})
}

func TestADealThatIsHalfAcceptedOutlastsAllItsServers(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		r.runs = bothMachines
		r.start().newCluster(4).start()
		b := r.newBargain("sale")
		r.unmatched = r.newBargain("never")
		b.accept(0, false)
		r.unmatched.gather(0, func(promises deal.Promises) { r.promises = &promises })
		var promises deal.Promises
		b.gather(1, func(given deal.Promises) { promises = given })
		r.awaitClients()
		r.demand(proposal{members: r.newcomers(4)})
		r.demand(proposal{members: slices.Concat(r.hosts[5:], r.newcomers(2))})
		r.rules.grants = slices.DeleteFunc(r.rules.grants, func(g grant) bool { return g.key == b.keys[1].Public() })
		b.acceptWith(1, promises)
		r.rob(r.unmatched, *r.promises)
		r.conclude()
	})
}

func TestANewServerThatIsDownIsNotWaitedForWhileTheOthersKeepUp(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		members := r.newcomers(4)
		members[0].setFault(unreliable, "", 0)
		members[0].die()
		for at := time.Duration(0); at < promptChange; at += 500 * ms {
			r.after(at, func() { r.client().add("s", gset.WaitVisible, r.text()) })
		}
		r.demand(proposal{members: members})
		r.conclude()
	})
}
