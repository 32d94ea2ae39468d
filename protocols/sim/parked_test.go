package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/replica"
)

func (s *server) parkedRuns(o *owner) int {
	return len(s.view().ParkedRuns(o.source.Ledger, state.Open{}, protocols.MaxIndex, 1<<20))
}

// allowOnly takes an owner's right away on all servers but some.
func (o *owner) allowOnly(servers ...*server) {
	o.revokeAll()
	for _, s := range servers {
		s.rules.allow(o.key.Public(), "", protocols.Write)
	}
}

func TestAParkedEndorsementStillBindsItsServer(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		o, s := c.start().owner(), c.servers[0]
		c.runFor(time.Second)
		o.allowOnly(s)
		first, head := o.entries(ledger.Head{}, "1")
		second, _ := o.entries(head, "2")
		rival, _ := o.entries(head, "another")
		both, _ := o.entries(ledger.Head{}, "1", "2", "3")
		s.take(first, second)
		c.outwait()
		s.restart()
		c.runFor(time.Second)
		c.expect(s.parkedRuns(o) == 2 && s.refusalOf(first) == "", "the scene is not set")
		c.expect(s.offer(rival).GetRefusal().GetCode() == protocols.Conflict, "strong prefix: it endorsed a rival of a parked entry")
		c.expect(s.refusalOf(both) == "", "progress: it refused what agrees with the parked entries")
	})
}

// There are more than it may read in one tick, and the rival is the last.
func TestAServerEndorsesNothingUntilItHasSeenEveryParkedRun(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d, o, s := c.dealer(3), c.start().owner(), c.servers[0]
		c.runFor(time.Second)
		o.allowOnly(s)
		for range 20 {
			stray, _ := o.entries(ledger.Head{Hash: protocols.Digest{1}}.Next(protocols.RecordID{}), "stray")
			d.endorse(stray)
			c.runFor(150 * ms)
		}
		first, head := o.entries(ledger.Head{}, "1")
		second, _ := o.entries(head, "2")
		d.endorse(second)
		c.outwait()
		c.runFor(time.Duration(c.budgets.Refill/24/2) * tickTime)
		rival, _ := o.entries(head, "another")
		c.expect(s.refusalOf(first) == "", "the scene is not set")
		c.expect(s.refusalOf(rival) != "", "strong prefix: it endorsed a rival of a parked entry")
	})
}

// Each server endorses the entries in another request, long after the one before.
func TestParkedEndorsementsCountPerEntry(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		for i, s := range c.servers[:3] {
			o.allowOnly(s)
			request, _ := o.entries(ledger.Head{}, []string{"a", "b", "c", "d"}[:i+2]...)
			s.take(request)
			c.runFor(100 * ms)
			o.allowOnly()
			c.outwait()
		}
		for _, s := range c.servers {
			c.expect(s.length(o) == 2, "consistency: server %d stores %d entries", s.id, s.length(o))
			c.expect(s.parkedRuns(o) == 2, "server %d has %d runs parked", s.id, s.parkedRuns(o))
		}
	})
}

// The liar's endorsement of the entry lies among many rivals, and came before any correct server's.
func TestAnEntryIsStoredThoughALiarBuriesItsEndorsement(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d, o := c.dealer(3), c.start().owner()
		c.runFor(time.Second)
		o.allowOnly(c.servers[:2]...)
		rivals := func() {
			for range 15 {
				rival, _ := o.entries(ledger.Head{}, fmt.Sprint(c.rng.Uint32()))
				d.endorse(rival)
				c.runFor(150 * ms)
			}
		}
		sign := func() protocols.VerifiedRequest {
			request, _ := o.entries(ledger.Head{}, "the one")
			return request
		}
		c.drop = func(from, _ identity.Member, channel replica.Channel) bool {
			return from < 2 && channel == replica.Send
		}
		c.servers[0].take(sign())
		c.servers[1].take(sign())
		c.runFor(10 * ms)
		o.allowOnly()
		rivals()
		d.endorse(sign())
		rivals()
		c.outwait()
		c.drop = nil
		c.runFor(300 * ms)
		c.servers[2].restart() // Its search is cut short.
		c.runFor(promptly)
		for _, s := range c.correct() {
			c.expect(s.length(o) == 1, "consistency: server %d has not stored the entry", s.id)
			c.expect(s.parkedRuns(o) == 0, "server %d still has %d runs parked", s.id, s.parkedRuns(o))
		}
	})
}

func TestAServerCatchesUpOnALedgerThatDoesNotFitItsMemory(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		o, s := c.start().owner(), c.servers[0]
		s.crash()
		for i := range 100 {
			o.append(gset.WaitVisible, fmt.Sprintf("%2000d", i))
			c.awaitClients()
		}
		c.drop = func(from, to identity.Member, channel replica.Channel) bool {
			return to == 0 && channel == replica.Supply
		}
		s.start()
		c.runFor(time.Second)
		c.drop = nil
		c.await(2*promptly, func() string {
			c.checkMemory()
			if s.length(o) < 100 {
				return fmt.Sprintf("consistency: it has %d entries", s.length(o))
			}
			return ""
		})
	})
}

func TestALiarsParkedAppendsCostNothingWhenItNamesTheirLedgerAgain(t *testing.T) {
	underBothLimits(t, func(c *cluster) {
		d, stranger, s := c.dealer(3), c.start().stranger(), c.servers[0]
		far := ledger.Head{Length: 9}
		for range 5 {
			var requests []protocols.VerifiedRequest
			for cost := 0; cost < c.budgets.Member/9; {
				request, _ := stranger.appendTo("junk", far, padding(c.budgets.Member/12)...)
				requests = append(requests, request)
				cost += request.Request().Cost() + 100
			}
			d.endorse(requests...)
			c.runFor(time.Second)
		}
		c.outwait()
		s.restart()
		before := s.disk.read
		small, _ := stranger.appendTo("junk", far, nil)
		d.endorse(small)
		c.runFor(2 * time.Second)
		c.expect(s.holds(small.Request().Digest) && s.debt(3) > c.budgets.Member/2, "the scene is not set")
		c.expect(s.disk.read-before < 2000, "memory: one small append made it read %d bytes", s.disk.read-before)
	})
}

// Data format 2 kept an append open after it had left memory.
func TestAnOpenAppendThatIsNotPendingIsParkedAtTheStart(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		o, s := c.start().owner(), c.servers[0]
		entry, _ := o.entries(ledger.Head{}, "a")
		rival, _ := o.entries(ledger.Head{}, "b")
		s.crash()
		old := state.New(s.disk)
		held := old.SaveRequest(entry.Request())
		old.SaveSettled(entry.Request().Digest, &held)
		old.SaveOpen(o.source.Ledger, state.Open{Place: held.Place, First: 1, Last: 1})
		s.disk.sync()
		s.start()
		c.runFor(time.Second)
		c.expect(s.recovery.Recovered && s.parkedRuns(o) == 1, "it has %d runs parked", s.parkedRuns(o))
		c.expect(s.offer(rival).GetRefusal().GetCode() == protocols.Conflict, "strong prefix: it endorsed a rival")
		o.drop(entry, c.servers[1:]...)
		c.runFor(time.Second)
		c.expect(s.length(o) == 1 && s.parkedRuns(o) == 0, "consistency: the entry was not stored")
	})
}
