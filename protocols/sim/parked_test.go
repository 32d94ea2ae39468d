package sim

import (
	"fmt"
	"strings"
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
		o := c.start().owner()
		s := c.servers[0]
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
		c.expect(s.offer(rival).GetRefusal().GetCode() == protocols.Conflict,
			"strong prefix: it endorsed a rival of a parked entry")
		c.expect(s.refusalOf(both) == "", "progress: it refused what agrees with the parked entries")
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
		d := c.dealer(3)
		o := c.start().owner()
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
		o := c.start().owner()
		s := c.servers[0]
		s.crash()
		for i := range 100 {
			o.append(gset.WaitVisible, fmt.Sprintf("%2000d", i))
			c.awaitClients()
		}
		c.drop = func(_, to identity.Member, channel replica.Channel) bool {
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
		d := c.dealer(3)
		stranger := c.start().stranger()
		s := c.servers[0]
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
		o := c.start().owner()
		s := c.servers[0]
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

// Every server is correct. Entry 1 is parked while entry 2 is pending, and the owner then signs 1 again with a rival of
// 2.
func TestAPendingEndorsementBindsWhenItsPredecessorIsParked(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		first, head := o.entries(ledger.Head{}, "1")
		second, _ := o.entries(head, "2")
		rival, _ := o.entries(ledger.Head{}, "1", "another")
		c.partition(group(2))
		o.allowOnly(c.servers[0])
		c.servers[0].take(first)
		c.runFor(300 * ms)
		o.allowOnly(c.servers...)
		for _, m := range []int{0, 1, 3} {
			c.servers[m].take(second)
		}
		c.runFor(10 * ms)
		o.allowOnly(c.servers[0])
		c.runFor(800 * ms)
		c.expect(c.servers[0].parkedRuns(o) == 1, "the scene is not set")
		o.allowOnly(c.servers[:3]...)

		// Server 3 delivers server 2's endorsement of the rival first, and the others deliver it last.
		for _, s := range c.servers[:3] {
			s.take(rival)
		}
		c.reconnect()
		c.drop = func(from, to identity.Member, channel replica.Channel) bool {
			return to == 3 && (from != 2 || channel == replica.Ready) || from == 2 && to != 3 && channel == replica.Send
		}
		c.runFor(2 * time.Second)
		c.drop = func(_, to identity.Member, channel replica.Channel) bool {
			return to == 3 && (channel == replica.Supply || channel == replica.Send)
		}
		c.runFor(2 * time.Second)
	})
}

// Servers 0, 1 and the liar have accepted both appends, so server 2 must second them. Other keys' adds push the first
// out of its memory, and the second is parked as judged while it is early.
func TestAnAcceptedAppendIsSecondedThoughItWasParkedWhileEarly(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		c.puppet(3)
		o := c.start().owner()
		s := c.servers[2]
		c.runFor(time.Second)
		first, head := o.entries(ledger.Head{}, strings.Repeat("1", 8000))
		second, _ := o.entries(head, "2")
		accepted := []*int{c.servers[0].take(first, second), c.servers[1].take(first, second)}
		c.runFor(200 * ms)
		for i := 0; i < 40 && s.parkedRuns(o) == 0; i++ {
			s.take(c.writerAt(s).junk(4000, 4000)[0])
			c.runFor(10 * ms)
		}
		c.expect(*accepted[0] == 2 && *accepted[1] == 2 && s.parkedRuns(o) == 1, "the scene is not set")
		c.runFor(30 * time.Second)
		c.expect(s.length(o) == 2, "nothing is lost: %d of 2 accepted entries are stored", s.length(o))
	})
}

// The owner signs one entry four times, each with a new nonce, before its right has reached the other servers.
func TestAnOwnersRetriesDoNotFreezeItsLedger(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		o := c.start().owner()
		text := strings.Repeat("x", 2200)
		c.runFor(time.Second)
		o.allowOnly(c.servers[0])
		for range 4 {
			request, _ := o.entries(ledger.Head{}, text)
			o.drop(request, c.servers...)
			c.outwait()
		}
		o.allowOnly(c.servers...)
		c.runFor(3 * time.Minute) // The key's debt has drained.
		o.append(gset.WaitVisible, text)
		c.runFor(promptly)
		again, _ := o.entries(ledger.Head{}, text)
		c.expect(c.servers[1].length(o) == 1, "progress: the append is not stored: %q", c.servers[1].refusalOf(again))
	})
}

// Cheats have large appends parked, and pending ones that are looked at in every tick.
func TestOneKeysParkedAppendsDoNotStopAnotherKeysLedger(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		c.budgets.Client = 32 << 10
		c.budgets.Own = 64 << 10
		c.budgets.Member = 128 << 10
		c.budgets.Patience = replica.DefaultBudgets().Patience
		o := c.start().owner()
		c.runFor(time.Second)
		o.allowOnly(c.servers[0])
		entry, _ := o.entries(ledger.Head{}, "honest")
		c.servers[0].take(entry)

		var later []func()
		for _, s := range c.servers[:2] {
			cheat := c.writerAt(s)
			short, _ := cheat.appendTo("l", ledger.Head{}, nil)
			long, _ := cheat.appendTo("l", ledger.Head{}, nil, make([]byte, c.budgets.Client/2))
			s.take(short, long)
			later = append(later, func() {
				copied, _ := cheat.appendTo("l", ledger.Head{}, nil)
				s.take(copied)
			})
		}
		c.outwait()
		c.runFor(3 * time.Minute)
		for range 16 {
			later[0]()
			later[1]()
			c.runFor(tickTime * 11)
		}
		o.allowOnly(c.servers...)
		o.write(entry, gset.WaitVisible, func(*protocols.Refusal) {})
		c.runFor(promptly)
		c.expect(c.servers[1].length(o) == 1, "progress: the append is not stored: %q", c.servers[1].refusalOf(entry))
	})
}

// The rival comes from a liar, and not from a client.
func TestAServerSecondsNoRivalOfAParkedEndorsement(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d := c.dealer(3)
		o := c.start().owner()
		s := c.servers[0]
		c.runFor(time.Second)
		o.allowOnly(s)
		entry, _ := o.entries(ledger.Head{}, "1", "2")
		rival, _ := o.entries(ledger.Head{}, "1", "another")
		s.take(entry)
		c.outwait()
		d.endorse(rival)
		c.outwait()
		held, found := s.view().Settled(rival.Request().Digest)
		c.expect(found && held.Endorsers() == group(3), "strong prefix: the rival's endorsers are %b", held.Endorsers())
	})
}
