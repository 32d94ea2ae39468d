package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A stage is four orderers and a client, for a scenario. Server 0 leads at first.
type stage struct{ client }

func staged(t *testing.T, script func(s stage)) {
	scenario(t, 4, func(c *cluster) {
		c.runs = orderersOnly
		script(stage{c.user()})
	})
}

// begin starts the servers, and has them decide one height.
func (s stage) begin() {
	s.start()
	s.give("first", 0, 1, 2, 3)
	s.reach(1, 0, 1, 2, 3)
}

// give hands an entry to some servers, once.
func (s stage) give(text string, to ...identity.Member) {
	s.hand(s.entry(text), to...)
}

func (s stage) hand(request protocols.VerifiedRequest, to ...identity.Member) {
	for _, m := range to {
		s.servers[m].orderer.submit(request.Request(), func(*pb.Reply) {})
	}
}

func (s stage) until(what string, limit time.Duration, holds func() bool) {
	s.await(limit, func() string {
		if holds() {
			return ""
		}
		return "progress: still waiting for " + what
	})
}

func (s stage) reach(height uint64, members ...identity.Member) {
	s.until(fmt.Sprintf("%d to reach height %d", members, height), 10*time.Second, func() bool {
		return !slices.ContainsFunc(members, func(m identity.Member) bool {
			return s.servers[m].orderer.height() < height
		})
	})
}

func (s stage) health(m identity.Member) order.Health { return s.servers[m].orderer.machine.Health() }

func (s stage) reachRound(round int, m identity.Member) {
	s.until(fmt.Sprint("round ", round), 10*time.Second, func() bool { return s.health(m).Round >= round })
}

func (s stage) awaitProblem(m identity.Member, words string, ready bool) {
	s.until(fmt.Sprintf("server %d to say %q", m, words), 10*time.Second, func() bool {
		return strings.Contains(s.health(m).Problem, words) && s.health(m).Ready == ready
	})
}

// losing sets which frames are lost from now on.
func (s stage) losing(lost func(packet) bool) {
	s.ordering.rule = func(p packet) fate {
		if lost(p) {
			return lose
		}
		return pass
	}
}

func (p packet) touches(m identity.Member) bool { return p.from == m || p.to == m }

// end heals the network, and demands that every server that is up has this very ledger.
func (s stage) end(texts ...string) {
	s.ordering.rule = nil
	s.deliverLate()
	s.appendOrdered(s.entry("last"))
	s.awaitOrdering(10 * time.Second)
	for _, server := range s.correct() {
		got := server.orderer.entries()
		s.expect(server.orderer.machine == nil || slices.Equal(got, append(texts, "last")), "server %d has %q",
			server.id, got)
	}
}

// secretlyDecide lets one server alone hear the precommits for P, and then cuts it off.
func (s stage) secretlyDecide(m identity.Member) {
	s.losing(func(p packet) bool { return p.isPrecommit() && p.to != m || p.GetDecisions() != nil })
	s.give("P", 0, 1, 2, 3)
	s.reach(2, m)
}

func TestARestartDuringAChangeOfRoundDoesNotFork(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		s.secretlyDecide(0)
		s.partition(group(0))
		for _, server := range s.servers[1:] {
			server.crash() // They forget the request too, and have only their locks.
			server.start()
		}
		s.ordering.rule = nil
		s.give("Q", 1, 2, 3)
		s.reach(3, 1, 2, 3)
		s.reconnect()
		s.end("first", "P", "Q")
	})
}

func TestALateProposalOfTheNextRoundDoesNotFork(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		// Round 0 locks all but server 1 on P, which server 0 alone decides. Server 1 knows only of Q.
		hidden := func(p packet) bool {
			return p.to == 1 && p.GetVote() == nil && p.GetReport() == nil || p.GetDecisions() != nil ||
				p.GetPolka() != nil
		}
		s.losing(func(p packet) bool { return hidden(p) || p.isPrecommit() && p.from == 0 })
		s.give("P", 0, 2, 3)
		s.reach(2, 0)
		s.ordering.rule = func(p packet) fate {
			switch {
			case p.touches(0) || p.GetOverdue() != nil || p.GetPolka() != nil:
				return lose
			case p.from == 1 && p.GetProposal() != nil:
				return delay
			}
			return pass
		}
		s.give("Q", 1, 2, 3)
		s.until("the proposal of Q", 10*time.Second, func() bool { return len(s.ordering.late) > 0 })
		s.runFor(tickTime)
		s.deliverLate()
		s.reach(3, 1, 2, 3)
		s.end("first", "P", "Q")
	})
}

func TestAPrecommitOfALaterRoundIsNotForgotten(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		s.losing(func(p packet) bool { // In round 0, server 1 alone sees the polka for P.
			return p.isPrevote() && p.to != 1 || p.GetProposal() != nil && p.to == 3 || p.GetPolka() != nil
		})
		s.give("P", 0, 1)
		s.until("a lock", time.Second, func() bool { return len(s.ordering.votes.locks) > 4 })
		s.losing(func(p packet) bool { // In round 1, it alone hears the precommits.
			laterPrecommit := p.isPrecommit() && p.GetVote().GetVote().GetRound() > 0
			return p.touches(0) || laterPrecommit && p.to != 1 || p.GetDecisions() != nil || p.GetPolka() != nil
		})
		s.reach(2, 1)
		s.expect(s.servers[1].orderer.storedDecision(2).GetPrecommits().GetVote().GetRound() > 0,
			"the scene is not set")
		s.losing(func(p packet) bool { return p.touches(1) })
		s.give("Q", 0, 2, 3)
		s.reach(3, 0, 2, 3)
		s.end("first", "P", "Q")
	})
}

func TestAServerThatFetchesWhileLateVotesArriveStillVotes(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		s.ordering.rule = func(p packet) fate {
			if p.to == 3 && p.GetReport() == nil {
				return delay
			}
			return pass
		}
		for height := range uint64(2) {
			s.give(fmt.Sprint(height), 0, 1, 2)
			s.reach(height+2, 0, 1, 2)
		}
		s.runFor(time.Second) // It has asked for the decisions, which arrive among the votes.
		s.ordering.rule = nil
		s.deliverLate()
		s.reach(3, 3)
		s.servers[0].crash()
		s.appendOrdered(s.entry("needs server 3"))
		s.awaitOrdering(2 * time.Second)
	})
}

func TestALeaderThatMissedAChangeOfRoundJoinsTheNext(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		s.losing(func(p packet) bool { return p.isPrevote() || p.GetProposal() != nil && p.to == 3 })
		s.give("P", 0, 1, 2, 3)
		s.runFor(tickTime)
		s.losing(func(p packet) bool { return p.touches(0) || p.GetProposal() != nil })
		s.reachRound(1, 2)
		s.servers[1].crash()
		s.runFor(7 * time.Second)
		s.expect(s.health(0).Round == 0, "the scene is not set")
		s.ordering.rule = nil
		s.reach(2, 0, 2, 3)
		s.end("first", "P")
	})
}

func TestAWorkingLeaderIsKeptAndADeadOneReplacedOnce(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		s.runFor(time.Minute)
		s.expect(s.health(0).Leading && s.health(0).Round == 0, "an idle cluster left its round")
		s.servers[0].crash()
		s.give("second", 1, 2, 3)
		s.until("the next leader", 1200*ms, func() bool { return s.servers[2].orderer.height() == 2 })
		s.give("third", 1, 2, 3)
		s.until("a prompt decision", tickTime, func() bool { return s.servers[2].orderer.height() == 3 })
	})
}

func TestAServerThatIsBehindOrStalledIsNotReady(t *testing.T) {
	staged(t, func(s stage) {
		s.begin()
		s.awaitProblem(3, "", true)
		s.losing(func(p packet) bool { return p.to == 3 && p.GetReport() == nil })
		s.give("second", 0, 1, 2)
		s.awaitProblem(3, "behind", false)
		s.expect(s.health(2).Ready, "a server that is in step is not ready")

		s.losing(func(p packet) bool { return p.to == 3 })
		s.awaitProblem(3, "from 1 servers", false)

		s.losing(func(p packet) bool { return p.GetVote() != nil })
		s.give("third", 0, 1, 2, 3)
		s.awaitProblem(0, "stalled", false)
		s.end("first", "second", "third")
	})
}
