package sim

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// underBothLimits runs a script on four servers: with tight limits, and once with the defaults, which takes a while.
func underBothLimits(t *testing.T, script func(c *cluster)) {
	t.Run("tight", func(t *testing.T) { tightScenario(t, script) })
	t.Run("default", func(t *testing.T) {
		if testing.Short() {
			t.Skip("it fills the default limits")
		}
		t.Parallel()
		if _, failure := simulate(t, 0, func(w *world) { script(w.newCluster(4)) }); failure != "" {
			t.Fatalf("seed 0 %s", failure)
		}
	})
}

func tightScenario(t *testing.T, script func(c *cluster)) {
	scenario(t, 4, func(c *cluster) {
		c.budgets = tightBudgets
		script(c)
	})
}

// outwait runs until all that is pending has been parked.
func (c *cluster) outwait() { c.runFor(time.Duration(c.budgets.Patience)*tickTime + 2*time.Second) }

func (s *server) restart() {
	s.crash()
	s.start()
}

func (c *cluster) revokeAll() {
	for _, s := range c.servers {
		s.rules.grants = nil
	}
}

// refusalOf gives one server a request, and returns the text of its first reply if that is a refusal.
func (s *server) refusalOf(request protocols.VerifiedRequest) (text string) {
	answered := false
	s.write(request, false, func(reply *pb.Reply) {
		if !answered {
			text = reply.GetRefusal().GetDetail()
		}
		answered = true
	})
	s.runFor(10 * ms)
	s.expect(answered, "server %d did not answer", s.id)
	return text
}

// burden has keys that only one server allows take it to the most that it will risk being charged.
func (s *server) burden() {
	for range 2 + s.budgets.Member/2/s.budgets.Client {
		s.take(s.writerAt(s).junk(s.budgets.Client, s.budgets.Client/4)...)
		s.runFor(200 * ms)
	}
	for range 3 {
		s.take(s.writerAt(s).junk(min(s.budgets.Client/2, 256<<10), 0)...)
	}
	s.runFor(200 * ms)
}

func TestAppendsThatCanNeverBeStoredStopOnlyTheirOwnKeys(t *testing.T) {
	underBothLimits(t, func(c *cluster) {
		c.start().runFor(time.Second)
		for _, victim := range c.servers {
			for i := range 5 {
				c.fewEntries = i > 0
				c.user().orphan(victim, c.budgets.Client)
				c.runFor(300 * ms)
			}
		}
		c.demandPromptWrites(c.user(), c.owner())
		c.outwait()
		c.checkMemory()
		c.revokeAll()
		c.demandPromptWrites(c.user(), c.owner())
	})
}

func TestAKeyThatTwoServersAllowCannotSilenceThem(t *testing.T) {
	underBothLimits(t, func(c *cluster) {
		c.start().runFor(time.Second)
		for i := range 10 {
			c.fewEntries = i > 0
			c.writerAt(c.servers[:2]...).fork(c.budgets.Client, c.servers[:2]...)
			c.runFor(time.Second)
		}
		c.outwait()
		for _, m := range []identity.Member{0, 1} {
			debt := c.servers[2].debt(m)
			c.expect(debt > 0 && debt <= c.budgets.Member/2, "backlog: server %d owes %d", m, debt)
		}
		c.revokeAll()
		c.servers[3].crash()
		c.user().add("s", gset.WaitAccepted, "accepted")
		c.demandPromptWrites(c.user(), c.owner())
		c.runFor(time.Second)
		c.expect(c.servers[2].stores("s", "accepted"), "the accepted add is not stored")
	})
}

// The liar shows server 0 alone a fork, so that it judges the key's appends otherwise than the rest do.
func TestALiarAndAKeyCannotSilenceACorrectServer(t *testing.T) {
	underBothLimits(t, func(c *cluster) {
		d := c.dealer(3)
		c.start().runFor(time.Second)
		for range 10 {
			cheat := c.user()
			name := c.newName()
			short, head := cheat.appendTo(name, ledger.Head{}, []byte("short"))
			x, _ := cheat.appendTo(name, head, []byte("x"))
			y, _ := cheat.appendTo(name, head, []byte("y"))
			c.servers[0].take(cheat.history(name, "long", c.budgets.Client)...)
			c.servers[1].take(short)
			c.servers[2].take(short)
			d.slot.Number++
			d.say(group(0), d.sign(plain(x, y)...), replica.Send)
			c.runFor(300 * ms)
			d.say(group(1, 2), d.sign(short.Request()), replica.Send, replica.Ready)
			c.runFor(time.Second)
		}
		c.outwait()
		c.demandPromptWrites(c.user(), c.owner())
	})
}

func TestRestartsDoNotLetAServerRunUpADebt(t *testing.T) {
	underBothLimits(t, func(c *cluster) {
		s := c.start().servers[0]
		for range 3 {
			s.burden()
			c.outwait()
			s.restart()
		}
		c.expect(c.servers[1].debt(0) <= c.budgets.Member/2+c.budgets.Client/8, "backlog: it owes %d",
			c.servers[1].debt(0))
		c.servers[3].crash()
		c.demandPromptWrites(c.user(), c.owner())
	})
}

// Server 2 refuses the key, has a full bucket's worth against server 0 in all but name, and must still echo.
func TestWhatMostMembersAllowIsChargedToNoMember(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		s := c.start().servers[0]
		s.burden()
		before := c.servers[2].debt(0)
		for range 12 {
			cheat := c.writerAt(s, c.servers[1], c.servers[3])
			name := c.newName()
			long := cheat.history(name, "long", c.budgets.Client/2)
			c.servers[1].take(long...)
			c.servers[3].take(long...)
			c.runFor(5 * ms)
			s.take(long...)
			c.runFor(300 * ms)
		}
		c.expect(c.servers[2].debt(0) <= before, "backlog: its debt went from %d to %d", before, c.servers[2].debt(0))
		c.converge()
	})
}

// With every server burdened, none can be the first to endorse unless it asks.
func TestABurdenedServerTakesOnWhatMostMembersAllow(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		for _, s := range c.start().servers {
			s.burden()
		}
		rare := c.writerAt(c.servers[:2]...)
		request := rare.request("s", strings.Repeat("r", 3000))
		c.servers[1].take(request)
		refusal := c.servers[0].refusalOf(request)
		c.runFor(2 * time.Second)
		c.expect(strings.Contains(refusal, "asking") && !c.servers[0].stores("s", strings.Repeat("r", 3000)),
			"backlog: it took on what two servers allow: %q", refusal)

		// Server 3 refuses this key. It learns that the others allow it, or its echo would be missed.
		user := c.writerAt(c.servers[:3]...)
		c.drop = func(from, _ identity.Member, channel replica.Channel) bool {
			return from == 2 && channel == replica.Ready
		}
		c.lag[replica.Ready] = 300 * ms
		debts := c.servers[3].debt(0) + c.servers[3].debt(1) + c.servers[3].debt(2)
		request = user.request("s", strings.Repeat("u", 3000))
		for range 2 {
			user.drop(request, c.servers[:3]...)
			c.runFor(10 * ms)
		}
		c.runFor(250 * ms)
		c.expect(c.servers[3].holds(request.Request().Digest), "progress: server 3 does not hold what the others allow")
		c.expect(c.servers[3].debt(0)+c.servers[3].debt(1)+c.servers[3].debt(2) <= debts, "it has charged for it")
		c.heal()
		c.demandPromptWrites(c.user(), c.owner())
	})
}

func TestWhatAServerOwesDrainsOnlyWhileItHearsFromAll(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		c.budgets.Refill = 20 * protocols.TicksPerSecond
		s := c.start().servers[0]
		c.servers[3].crash()
		s.burden()
		c.runFor(25 * time.Second)
		request := c.writerAt(s).request("s", strings.Repeat("x", 8000))
		c.expect(strings.Contains(s.refusalOf(request), "asking"), "backlog: its debt drained while a member was down")
		c.servers[3].start()
		c.runFor(20 * time.Second)
		c.expect(s.refusalOf(request) == "", "progress: its debt did not drain")
	})
}

func TestAKeysStuckRequestsBlockItAloneAndDrain(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		s := c.start().servers[0]
		cheat := c.writerAt(s)
		probe := func(by client) string { return s.refusalOf(by.junk(c.budgets.Client/3, c.budgets.Client)[0]) }
		s.take(cheat.junk(c.budgets.Client*3/4, c.budgets.Client/4)...)
		c.expect(strings.Contains(probe(cheat), "for this key"), "pending requests did not count against their key")
		c.outwait()
		s.restart()
		c.expect(s.replica.Pending() == 0, "memory: %d requests are still pending", s.replica.Pending())
		c.expect(strings.Contains(probe(cheat), "for this key"), "parked requests did not count against their key")
		c.expect(probe(c.user()) == "", "another key was refused")
		c.runFor(time.Duration(c.budgets.Refill/24/4) * tickTime)
		c.expect(probe(cheat) == "", "progress: the key's debt did not drain")
	})
}

func TestKeysAndMembersGetRefundsForWhatIsStoredAfterAll(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		s := c.start().servers[0]
		writer := c.writerAt(s)
		requests := writer.junk(c.budgets.Client*3/4, c.budgets.Client/4)
		s.take(requests...)
		c.outwait()
		c.expect(c.servers[2].debt(0) > 0 && s.view().KeyDebt(writer.key.Public()).Bytes > 0, "the scene is not set")
		c.servers[1].rules.allow(writer.key.Public(), "", protocols.Write)
		c.servers[1].take(requests...)
		c.runFor(time.Second)
		c.expect(c.servers[2].debt(0) == 0, "refund: the member still owes %d", c.servers[2].debt(0))
		c.expect(s.view().KeyDebt(writer.key.Public()).Bytes == 0, "refund: the key still owes")
	})
}

func TestAServerThatCannotEndorseKeepsNothing(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.partition(group(0))
		s := c.start().servers[0]
		user := c.user()
		for range 20 {
			request, _ := user.appendTo(c.newName(), ledger.Head{}, make([]byte, 1<<20))
			c.expect(strings.Contains(s.refusalOf(request), "just started"),
				"it endorsed before it had heard the others")
		}
		c.expect(s.disk.LogSize() == 0, "disk: it has kept %d bytes of what it refused", s.disk.LogSize())
	})
}

func TestALiarsJunkStopsAtItsBucketThroughRestartsAndResumesWithTime(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		c.budgets.Refill = 200 * protocols.TicksPerSecond
		d := c.dealer(3)
		s := c.start().servers[0]
		all := func(*protocols.Request) bool { return true }
		var batches []*brb.Batch
		for range 20 {
			batches = append(batches, d.endorse(c.stranger().junk(c.budgets.Member/8, c.budgets.Member)...))
			c.runFor(200 * ms)
			pick(c.world, c.correct()...).restart()
		}
		resend := func(period time.Duration) {
			for range period / (200 * ms) {
				d.say(c.committee.All(), batches[s.delivered(d.slot.Origin)], replica.Send, replica.Ready)
				c.runFor(200 * ms)
			}
		}
		resend(4 * time.Second)
		held := s.heldCost(all) // Two of the three correct servers have charged for each batch.
		c.expect(held > c.budgets.Member*3/4 && held < c.budgets.Member*13/8, "disk: it holds %d bytes of junk", held)
		resend(50 * time.Second)
		more := s.heldCost(all) - held
		c.expect(more >= c.budgets.Member/8 && more <= c.budgets.Member/2, "rate: a quarter of the time let %d more in",
			more)
	})
}

// exhaust has a dealer spend its bucket at the servers that it can reach.
func (d *dealer) exhaust() {
	for d.servers[0].debt(d.id)+1400 < d.budgets.Member {
		d.endorse(d.stranger().junk(min(d.budgets.Member-d.servers[0].debt(d.id), 8000)-50, 8000)[0])
		d.runFor(200 * ms)
	}
}

func TestAnEmptyBucketNeverDelaysABatchWithNothingToCharge(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d := c.dealer(3)
		user := c.start().user()
		d.exhaust()
		request := user.request("s", strings.Repeat("x", 8000))
		d.endorse(request)
		c.runFor(time.Second)
		c.expect(c.servers[0].delivered(d.slot.Origin) == d.slot.Number, "progress: an allowed request was delayed")
		d.endorse(request)
		c.runFor(time.Second)
		c.expect(c.servers[0].delivered(d.slot.Origin) < d.slot.Number, "disk: a repeat got past an empty bucket")
	})
}

func TestAnEmptyBucketDelaysABatchThatNamesARequestTwice(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d := c.dealer(3)
		request := c.start().user().request("s", "x")
		d.exhaust()
		d.endorse(request, request)
		c.runFor(time.Second)
		c.expect(c.servers[0].delivered(d.slot.Origin) < d.slot.Number, "disk: a repeat got past an empty bucket")
	})
}

func TestALiarPaysForRepeats(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d := c.dealer(3)
		request := c.start().user().request("s", "x")
		for range 400 {
			d.endorse(request)
			c.runFor(10 * ms)
		}
		count := c.servers[0].delivered(d.slot.Origin)
		c.expect(count > 10 && count < 200, "disk: %d batches that repeat one request were delivered", count)
	})
}

func TestALiarPaysForWhatItPassesOffAsSeconded(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d := c.dealer(3)
		s := c.start().servers[0]
		junk := plain(c.stranger().junk(c.budgets.Member, c.budgets.Member/8)...)
		d.slot.Number++
		b := brb.SignBatch(d.key, c.committee.ID(), d.slot, nil, d.sign(junk...).Fresh)
		d.say(c.committee.All(), b, replica.Send)
		c.runFor(time.Second)
		c.expect(s.disk.LogSize() == 0, "backlog: it charged for a second without waiting to hear of it")
		c.runFor(4 * time.Second)
		c.expect(s.debt(3) > 0, "progress: a second that nobody vouches for is refused for good")
		c.expect(s.debt(3) <= c.budgets.Member/2, "backlog: seconds have taken %d, which is over half a bucket",
			s.debt(3))
	})
}

func TestAMemberOverItsBucketAtOneServerDoesNotSlowThatServer(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d := c.dealer(3)
		s := c.start().servers[2]
		d.slot.Number++
		d.say(group(2), d.sign(plain(c.stranger().junk(c.budgets.Member, c.budgets.Member/8)...)...), replica.Send)
		c.runFor(time.Second)
		c.expect(s.debt(3) > c.budgets.Member*3/4, "the scene is not set")
		for range 6 {
			d.say(group(0, 1), d.sign(plain(c.stranger().junk(c.budgets.Member/8, c.budgets.Member)...)...),
				replica.Send, replica.Ready)
			d.slot.Number++
			c.runFor(200 * ms)
		}
		c.runFor(700 * ms)
		c.expect(s.delivered(d.slot.Origin) == 6, "termination: it has delivered only %d batches",
			s.delivered(d.slot.Origin))
	})
}

func TestALiarAndARevokedPartyCannotFillDisksWithCopiesOfAnAcceptance(t *testing.T) {
	underBothLimits(t, func(c *cluster) {
		d := c.dealer(3)
		record := make([]byte, c.budgets.Client/8)
		c.start()
		b := c.bargain("old", []*identity.Key{c.party(), c.party()}, protocols.KindAdd).variant(func(v *bargain) {
			v.records[0] = record
			v.terms.Legs[0].Record = protocols.IDOf(record)
			v.terms.Legs[0].Size = uint32(len(record))
		})
		var promises deal.Promises
		b.gather(0, func(p deal.Promises) { promises = p })
		c.awaitClients()
		c.revokeAll()
		d.endorse(b.copies(promises, 20)...)
		c.runFor(300 * ms)
		c.expect(c.servers[0].debt(3) > 0, "disk: a party's account did not limit its copies")
		for range 9 {
			d.endorse(b.copies(promises, 20)...)
			c.runFor(time.Second)
		}
		size := int(c.servers[0].disk.LogSize())
		c.expect(size <= c.budgets.Member+c.budgets.Client, "disk: each server has %d bytes of copies", size)
	})
}

func TestCopiesOfAStoredAcceptanceAreChargedAndNotSeconded(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d := c.dealer(3)
		b := c.start().bargain("old", []*identity.Key{c.party(), c.party()}, protocols.KindAdd)
		b.accept(0, false)
		c.awaitClients()
		b.gather(0, func(promises deal.Promises) { d.endorse(b.copies(promises, 1)...) })
		c.runFor(3 * time.Second)
		c.expect(c.servers[0].debt(3) > 0, "disk: the copy cost the liar nothing")
	})
}

// A party's own requests have used up its key's account, and other keys the room on the server.
func TestThereIsRoomForALegWhenThereIsNoneForItsParty(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		s := c.start().servers[0]
		party := c.user()
		c.partition(group(0))
		s.take(party.junk(2*c.budgets.Client, 0)...)
		for range 3 {
			s.take(c.user().junk(c.budgets.Client, 0)...)
		}
		refusal := s.refusalOf(c.user().request("s", strings.Repeat("x", 500)))
		c.expect(strings.Contains(refusal, "on this server"), "memory: a full server said %q", refusal)
		submit := func(number uint8) (outcome *protocols.Outcome) {
			into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
			leg, _ := protocols.LegRequest(protocols.LegID{Number: number}, party.key.Public(), into,
				make([]byte, 4000))
			s.input(func() { outcome = s.replica.SubmitLeg(leg) })
			c.runFor(10 * ms)
			c.expect(s.holds(leg.Digest) == (outcome == nil || strings.Contains(outcome.Refusal.Error(), "asking")),
				"it is wrongly held")
			return outcome
		}
		first := submit(0)
		c.expect(first == nil || strings.Contains(first.Refusal.Error(), "asking"),
			"progress: the leg was crowded out: %v", first)
	})
}

func TestCallersGetAnAnswerWhateverBecomesOfTheirRequests(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		s := c.start().servers[0]
		c.runFor(time.Second)
		final := func(to *server, request protocols.VerifiedRequest) *protocols.RefusalCode {
			code := new(protocols.RefusalCode)
			to.write(request, false, func(reply *pb.Reply) { *code = reply.GetRefusal().GetCode() })
			return code
		}
		owner := c.user()
		a, _ := owner.appendTo("l", ledger.Head{}, []byte("a"))
		b, _ := owner.appendTo("l", ledger.Head{}, []byte("b"))
		unseconded := final(s, c.writerAt(s).request("s", "x"))
		contested := final(s, a)
		c.servers[1].take(b)
		c.runFor(200 * ms)
		c.partition(group(2))
		undelivered := final(c.servers[2], c.user().request("s", "y"))
		c.outwait()
		c.expect(*unseconded == protocols.NotYet && *contested == protocols.Conflict &&
			*undelivered == protocols.NotYet,
			"answers: the callers were told %v, %v and %v", *unseconded, *contested, *undelivered)
	})
}

func TestAcceptedAddsOutliveALongPartition(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		user := c.start().user()
		c.drop = func(identity.Member, identity.Member, replica.Channel) bool { return true }
		for i := range 5 { // More than fit in the batches that a server has in flight.
			user.add("s", gset.WaitAccepted, fmt.Sprint(i))
			c.awaitClients()
		}
		c.outwait()
		c.heal()
	})
}

// Server 0 alone has endorsed them, and server 1 alone can second them, once it has caught up.
func TestWhatIsParkedWhileAServerCatchesUpIsStillSeconded(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		c.start().servers[1].crash()
		for i := range 12 {
			writer := c.writerAt(c.servers[:2]...)
			c.servers[0].take(writer.request("s", fmt.Sprint(i)))
			c.runFor(50 * ms)
		}
		for i := range 12 {
			c.user().add("t", gset.WaitVisible, strings.Repeat(fmt.Sprint(i%10), 7000+i))
			c.awaitClients()
		}
		c.outwait()
		c.budgets.Own = 4 << 10
		c.servers[1].start()
		c.runFor(5 * time.Second)
		for i := range 12 {
			c.expect(c.servers[2].stores("s", fmt.Sprint(i)), "progress: add %d was never seconded", i)
		}
	})
}

func TestALiarCannotPassOffALegAsAWritersAdd(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		d := c.dealer(3)
		user := c.start().user()
		into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
		leg, _ := protocols.LegRequest(protocols.LegID{}, user.key.Public(), into, []byte("forged"))
		d.slot.Number++
		d.say(c.committee.All(), d.sign(leg), replica.Send)
		c.runFor(3 * time.Second)
		c.expect(c.servers[0].holds(leg.Digest) && c.servers[0].debt(3) > 0, "the leg was not held at the liar's cost")
		c.converge()
	})
}

func TestALiarCannotAppendWithAWrongSignature(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		d := c.dealer(3)
		genuine, _ := c.start().user().appendTo("l", ledger.Head{}, []byte("forged"))
		data := bytes.Clone(genuine.Request().Bytes)
		data[1] ^= 1
		forged, _ := protocols.ParseRequest(data)
		d.slot.Number++
		d.say(c.committee.All(), d.sign(forged), replica.Send)
		c.runFor(3 * time.Second)
		c.expect(!c.servers[0].holds(forged.Digest),
			"consistency: a server holds an append that its owner did not sign")
	})
}

func TestASupplyTakesLittleMoreMemoryThanItsFrame(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		header := protocols.Header{Kind: protocols.KindAdd, Name: "s"}
		r := c.stranger().sign(header, make([][]byte, protocols.MaxRequestRecords)...).Request()
		supply := new(pb.Supply)
		for range 256 {
			supply.Requests = append(supply.Requests, r.Bytes)
		}
		frame := pb.Marshal(supply)
		m, err := replica.Decode(c.committee, replica.Supply, frame)
		c.expect(err == nil && m.Cost() > len(frame) && m.Cost() <= len(frame)+3<<19, "memory: %d bytes cost %d: %v",
			len(frame), m.Cost(), err)
	})
}

// Server 0 seconds an append on the word of 2f+1. Its entry is then stored through another request.
func TestServersStillVouchForAnAppendWhoseEntriesAreStored(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		d := c.dealer(3)
		c.start().runFor(time.Second)
		c.servers[0].burden()
		c.servers[1].burden()
		cheat := c.writerAt(c.servers[:2]...)
		record := make([]byte, 5000)
		stored, _ := cheat.appendTo("l", ledger.Head{}, record)
		copied, _ := cheat.appendTo("l", ledger.Head{}, record)
		d.endorse(stored)
		c.runFor(200 * ms)
		c.servers[1].take(copied)
		c.runFor(10 * ms)
		c.servers[0].take(copied)
		c.runFor(10 * ms)
		c.servers[0].take(stored)
		c.servers[1].take(stored)
		c.runFor(2 * ms)
		yes := pb.Marshal(&pb.Votes{Allowed: copied.Request().Digest[:]})
		d.send(d.server, []replica.Frame{{To: group(0), Channel: replica.Echo, Data: yes}})
		c.runFor(10 * time.Second)
		c.demandPromptWrites(c.user(), c.owner())
	})
}
