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
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

func (s *server) wipe() {
	s.restore(newTable())
	s.start()
}

// awaitRecovery takes a server's word that it no longer counts among the f.
func (s *server) awaitRecovery() {
	s.await(promptly, func() string {
		if !s.recovery.Recovered || s.recovery.Life == 0 {
			return fmt.Sprintf("progress: server %d has not recovered: %+v", s.id, s.recovery)
		}
		return ""
	})
	s.amnesic = false
}

// slip gives servers a batch, as if another member had passed it on. Its origin does not remember it.
func (c *cluster) slip(b *brb.Batch, to ...*server) {
	c.servers[b.Slot.Member].amnesic = true
	message, _ := replica.Decode(c.committee, replica.Send, b.Bytes)
	for _, s := range to {
		s.hear(identity.Member(int(b.Slot.Member)+1)%identity.Member(len(c.servers)), replica.Frame{}, message)
	}
}

// corrupt makes a server that has been correct so far a dealer.
func (c *cluster) corrupt(m identity.Member) *dealer {
	d := c.dealer(m)
	d.slot.Number = c.servers[0].delivered(d.slot.Origin)
	c.broadcasts.retire(d.server)
	return d
}

// The batch has reached one correct server, or none, besides the one that will lie.
func TestABatchFromBeforeAWipeCannotForkALedgerLater(t *testing.T) {
	for _, witnesses := range []identity.MemberSet{group(3), group(0, 3)} {
		t.Run(fmt.Sprint(witnesses.Len()), func(t *testing.T) {
			scenario(t, 4, func(c *cluster) {
				o := c.start().owner()
				wiped := c.servers[2]
				c.runFor(time.Second)
				a, _ := o.entries(ledger.Head{}, "a")
				b, _ := o.entries(ledger.Head{}, "b")
				o.allowOnly(wiped)
				c.drop = func(_, _ identity.Member, channel replica.Channel) bool { return channel == replica.Echo }
				last := wiped.withhold(^witnesses)
				wiped.take(a)
				c.runFor(400 * ms)
				wiped.withholding = nil
				o.allowOnly()
				wiped.wipe()
				wiped.awaitRecovery()

				c.outwait()
				d := c.corrupt(3)
				o.allowOnly(c.servers...)
				c.expect(strings.Contains(wiped.refusalOf(b), "another entry"),
					"strong prefix: it has forgotten its entry")
				c.drop = nil
				c.servers[0].take(a)
				c.servers[1].take(b)
				d.endorse(a, b)
				d.say(c.committee.All(), last.batches[0], replica.Send, replica.Echo, replica.Ready)
				last.arrive()
				c.converge()
			})
		})
	}
}

// A server that will lie keeps the batch to itself, and leaves it out of its testimony.
func TestNobodyEchoesABatchFromAnEarlierLife(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		user := c.start().user()
		wiped := c.servers[2]
		c.runFor(time.Second)
		request := user.request("s", "x")
		last := wiped.withhold(c.committee.All())
		wiped.take(request)
		c.runFor(100 * ms)
		wiped.withholding = nil
		wiped.wipe()
		wiped.awaitRecovery()
		c.servers[0].restart()
		d := c.corrupt(3)
		d.sign(request.Request())
		d.say(c.committee.All(), last.batches[0], replica.Send, replica.Echo, replica.Ready)
		c.runFor(3 * time.Second)
		for said := range c.broadcasts.said {
			c.expect(said.slot != last.batches[0].Slot, "fence: server %d voted for the batch", said.by)
		}
	})
}

// Server 2 echoes the first of a liar's twins, and loses its disk. That echo is counted by server 0, at once or
// after the recovery. If it then echoed the second too, each twin could gather a quorum.
func TestAnEchoFromBeforeAWipeCannotSplitASlotLater(t *testing.T) {
	for _, late := range []bool{false, true} {
		t.Run(fmt.Sprint(late), func(t *testing.T) {
			scenario(t, 4, func(c *cluster) {
				origin := c.servers[3]
				wiped := c.start().servers[2]
				user := c.user()
				first := user.request("s", "first")
				second := user.request("s", "second")
				c.servers[0].take(first, second)
				c.runFor(2 * time.Second)
				slot := brb.Origin{Member: 3}.At(origin.delivered(brb.Origin{Member: 3}) + 1)
				a := origin.batch(slot, first)
				b := origin.batch(slot, second)
				c.drop = func(_, to identity.Member, channel replica.Channel) bool {
					return to == 3 && channel != replica.Progress
				}
				last := wiped.withhold(c.committee.All())
				c.slip(a, wiped)
				c.runFor(20 * ms)
				wiped.withholding = nil
				if !late {
					last.arrive()
					c.runFor(20 * ms)
				}
				wiped.wipe()
				wiped.awaitRecovery()
				last.arrive()

				d := c.corrupt(3)
				c.drop = func(from, to identity.Member, _ replica.Channel) bool {
					return from != 3 && (from == 0 || to == 0)
				}
				d.say(group(0), a, replica.Send)
				d.say(group(1, 2), b, replica.Send)
				c.runFor(200 * ms)
				_, ready := c.broadcasts.said[statement{0, replica.Ready, slot}]
				c.expect(!ready, "agreement: an echo from an earlier life was counted")
				c.expect(c.broadcasts.said[statement{1, replica.Ready, slot}] == b.Digest, "the scene is not set")
			})
		})
	}
}

// Servers 0 and 2 have echoed a batch, which may have made a quorum. Server 2 must not echo its twin.
func TestARecoveredServerEchoesNoRivalOfWhatAWitnessHasEchoed(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		origin := c.servers[3]
		wiped := c.start().servers[2]
		user := c.user()
		first := user.request("s", "first")
		second := user.request("s", "second")
		c.servers[0].take(first, second)
		c.runFor(2 * time.Second)
		slot := brb.Origin{Member: 3}.At(origin.delivered(brb.Origin{Member: 3}) + 1)
		a := origin.batch(slot, first)
		b := origin.batch(slot, second)
		c.drop = func(_, to identity.Member, channel replica.Channel) bool {
			return channel == replica.Echo || to == 3 && channel == replica.Send
		}
		c.slip(a, c.servers[0], wiped)
		c.runFor(20 * ms)
		wiped.wipe()
		wiped.awaitRecovery()
		wiped.restart()
		c.corrupt(3).say(group(2), b, replica.Send)
		c.runFor(time.Second)
		c.expect(wiped.view().Batch(b.Vote()) == nil, "agreement: it has echoed both twins")
	})
}

// At seven servers, five testimonies are enough. Server 6 has given none, and hears of the new life only with votes.
func TestAServerThatWasNotAWitnessCountsNoVoteOfAnEarlierLife(t *testing.T) {
	scenario(t, 7, func(c *cluster) {
		wiped := c.start().servers[4]
		user := c.user()
		request := user.request("s", "x")
		c.servers[0].take(request)
		c.runFor(2 * time.Second)
		origin := brb.Origin{Member: 5}
		a := c.servers[5].batch(origin.At(wiped.delivered(origin)+1), request)
		c.drop = func(from, to identity.Member, channel replica.Channel) bool {
			return from == 4 && to != 6 && channel == replica.Echo
		}
		c.slip(a, wiped, c.servers[6])
		c.runFor(20 * ms)
		c.drop = func(_, to identity.Member, _ replica.Channel) bool { return to == 6 }
		wiped.wipe()
		wiped.awaitRecovery()
		c.drop = func(from, to identity.Member, channel replica.Channel) bool {
			return to == 6 && (channel != replica.Echo || from == 4)
		}
		d := c.corrupt(5)
		d.say(group(0, 1), a, replica.Send)
		d.say(group(6), a, replica.Echo)
		c.runFor(time.Second)
		_, ready := c.broadcasts.said[statement{6, replica.Ready, a.Slot}]
		c.expect(!ready, "agreement: an echo from an earlier life was counted")
	})
}

func TestAServerHasNotRecoveredUntilItHasWhatItsWitnessesHad(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		user := c.start().user()
		wiped := c.servers[2]
		user.add("s", gset.WaitVisible, "stored")
		c.awaitClients()
		c.drop = func(_, to identity.Member, channel replica.Channel) bool {
			return to == 2 && channel == replica.Ready
		}
		wiped.wipe()
		c.runFor(2 * time.Second)
		c.expect(wiped.recovery.Recovering && wiped.recovery.HoldsBack, "it stands at %+v without the record",
			wiped.recovery)
		c.expect(strings.Contains(wiped.refusalOf(user.request("s", "new")), "recovering"),
			"it accepted while it recovers")
		c.reconnect()
		wiped.awaitRecovery()
		c.expect(wiped.stores("s", "stored"), "it has recovered without the record")
	})
}

// The add was accepted by servers 0 to 2. Once server 2 has recovered, server 1 may fail.
func TestWhatAWipedServerHadAcceptedIsStoredBeforeItHasRecovered(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		user := c.start().user()
		wiped := c.servers[2]
		c.runFor(time.Second)
		c.drop = func(_, _ identity.Member, channel replica.Channel) bool { return channel == replica.Send }
		for i := range 4 { // The last waits behind the batches in flight.
			for _, s := range c.servers[:3] {
				s.take(user.request("s", fmt.Sprint(i)))
			}
			c.runFor(10 * ms)
		}
		request := user.request("s", "accepted")
		for _, s := range c.servers[:3] {
			s.take(request)
		}
		c.runFor(10 * ms)
		c.revokeAll()
		c.sets.owed = map[element]bool{}
		wiped.wipe()
		c.runFor(3 * time.Second)
		c.expect(!wiped.recovery.Recovered, "nothing is lost: it has recovered, and the add rests on two servers")
		c.reconnect()
		wiped.awaitRecovery()
		c.expect(wiped.stores("s", "accepted"), "nothing is lost: it has recovered without the add")
	})
}

func TestRecoveryTakesEnoughWitnesses(t *testing.T) {
	for n, witnesses := range map[int]int{4: 3, 5: 3, 7: 5} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			scenario(t, n, func(c *cluster) {
				c.start().runFor(time.Second)
				for _, s := range c.servers[witnesses:] {
					s.crash()
				}
				c.servers[0].wipe()
				c.runFor(2 * time.Second)
				c.expect(c.servers[0].recovery.Recovering, "witnesses: it has recovered on %d", witnesses-1)
				c.servers[witnesses].start()
				c.servers[0].awaitRecovery()
			})
		})
	}
}

func TestAFirstStartServesAndSaysThatItIsNotConfirmed(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		for _, s := range c.servers[:3] {
			s.start()
		}
		c.demandPromptWrites(c.user(), c.owner())
		c.expect(c.servers[0].recovery == replica.Recovery{Informed: true}, "it stands at %+v", c.servers[0].recovery)
		c.servers[1].crash()
		c.servers[3].start()
		c.demandPromptWrites(c.user(), c.owner())
		c.start().runFor(time.Second)
		for _, s := range c.servers {
			c.expect(s.recovery == replica.Recovery{Informed: true, Recovered: true}, "server %d stands at %+v", s.id,
				s.recovery)
		}
	})
}

func TestALiarCannotMakeAServerHoldBackOrLoseItsVotes(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		d := c.dealer(3)
		c.start()
		forged := append([]byte{0, 0, 9}, make([]byte, 16+identity.SignatureSize)...)
		c.fill(forged[3:])
		d.send(d.server, []replica.Frame{
			{
				To: group(0, 1, 2), Channel: replica.Progress,
				Data: pb.Marshal(&pb.Progress{Lives: forged, Recovering: true}),
			},
			{To: group(0, 1, 2), Channel: replica.Echo, Data: pb.Marshal(&pb.Votes{Lives: forged})},
		})
		c.demandPromptWrites(c.user(), c.owner())
	})
}

func TestServersThatAllComeBackFromBackupsDoNotWaitForEachOther(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.runs = bothMachines
		user := c.start().user()
		var backups []*table
		for _, s := range c.servers {
			user.add("s", gset.WaitVisible, fmt.Sprint(s.id))
			c.runFor(time.Second)
			backups = append(backups, s.disk.synced.clone())
		}
		for i, s := range c.servers {
			s.restore(backups[i])
			s.restored = true
		}
		c.sets = newSetHistory()
		c.broadcasts = newBroadcastHistory()
		for _, s := range c.servers {
			c.broadcasts.forget(s)
		}
		c.start()
		c.demandPromptWrites(user, c.owner())
		user.appendOrdered(user.entry("after"))
		c.awaitClients()
	})
}

func TestAServerWhoseWitnessesRunTheReleaseServesAndSaysThatItHasNotRecovered(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.start().runFor(time.Second)
		wiped := c.servers[0]
		released := c.servers[3]
		c.drop = func(from, _ identity.Member, _ replica.Channel) bool { return from == 3 }
		wiped.wipe()
		c.runFor(time.Second)
		c.expect(wiped.recovery.HoldsBack, "the scene is not set")
		report, _ := replica.Decode(c.committee, replica.Progress, nil)
		wiped.hear(released.id, replica.Frame{}, report)
		c.demandPromptWrites(c.user(), c.owner())
		c.expect(wiped.recovery.Recovering, "witnesses: it has recovered on two")
	})
}

func TestAServerWithNoIncarnationLeftAcceptsNothing(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		s := c.start().servers[0]
		user := c.user()
		request := user.request("s", "first")
		user.drop(request, c.servers...)
		c.runFor(time.Second)
		c.slip(s.batch(brb.Origin{Incarnation: brb.MaxIncarnations - 1}.At(1), request), c.servers[1:]...)
		c.runFor(3 * time.Second)
		c.partition(group(0))
		s.restart()
		refusal := s.refusalOf(user.request("s", "second"))
		c.expect(strings.Contains(refusal, "incarnations") && s.recovery.Exhausted, "nothing is lost: it said %q",
			refusal)
	})
}

func TestTwoServersWithOneKeyDoNotUseUpItsIncarnations(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		s := c.start().servers[0]
		s.amnesic = true
		for range 200 {
			slot := brb.Origin{Incarnation: s.recovery.Life}.At(9)
			if progress := c.servers[1].replica.Progress(); progress[0].Incarnation == s.recovery.Life {
				c.slip(brb.SignBatch(s.key, c.committee.ID(), slot, make([]protocols.Digest, 1), nil), s)
			}
			c.runFor(100 * ms)
		}
		c.expect(s.recovery.Life > 3 && s.recovery.Life < 12, "it has come to incarnation %d", s.recovery.Life)
	})
}

func TestAWipedServerRejoinsAnIdleOrderingAndThenCounts(t *testing.T) {
	for _, m := range []identity.Member{0, 2} {
		t.Run(fmt.Sprint(m), func(t *testing.T) {
			scenario(t, 4, func(c *cluster) {
				c.runs = bothMachines
				user := c.start().user()
				wiped := c.servers[m]
				user.appendOrdered(user.entry("before"))
				c.awaitOrdering(resumption)
				c.ordering.rule = func(p packet) fate {
					vote := p.GetVote().GetVote()
					c.expect(p.from != m || vote == nil || vote.GetHeight() > 3, "one vote: it voted at height %d",
						vote.GetHeight())
					return pass
				}
				wiped.wipe()
				wiped.awaitRecovery()
				c.runFor(100 * ms)
				c.awaitOrdering(promptly)
				c.runFor(3 * time.Second)
				c.expect(wiped.orderer.height() == 3, "the ledgers are at height %d", wiped.orderer.height())
				c.servers[3].crash()
				user.appendOrdered(user.entry("after"))
				c.awaitOrdering(promptly)
			})
		})
	}
}

func TestALiarGetsTwoEmptyHeightsForEachLifeThatItClaims(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.runs = orderersOnly
		liar := c.puppet(3)
		c.start()
		claim := func(life uint32, to identity.MemberSet, ahead uint64) {
			for range 10 {
				report := &votingpb.Report{Life: life, SitsOut: c.servers[0].orderer.height() + ahead, Filling: 1 << 40}
				frame := pb.Marshal(&votingpb.Frame{Of: &votingpb.Frame_Report{Report: report}})
				liar.orderer.transmit([]order.Frame{{To: to, Data: frame}})
				c.runFor(300 * ms)
			}
		}
		claim(1, group(0, 1, 2), 50)
		claim(1, group(0, 1, 2), 2)
		claim(2, group(1), 2)
		c.awaitOrdering(promptly)
		c.expect(c.servers[0].orderer.height() == 4, "disk: two lives have filled %d heights",
			c.servers[0].orderer.height())
	})
}

// The others remember what it owes, and it does not.
func TestALostDiskDoesNotLetAServerRunUpADebt(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		s := c.start().servers[0]
		c.runFor(time.Second)
		for range 2 {
			s.burden()
			c.outwait()
			s.wipe()
			s.awaitRecovery()
			c.runFor(3 * time.Second)
		}
		s.burden()
		c.outwait()
		c.servers[3].crash()
		c.demandPromptWrites(c.user(), c.owner())
	})
}

// Server 2 loses its disk again before anyone has heard of its second life, so its third has the same incarnation.
// The frames of the second arrive after it has recovered, and server 3 has stopped by then.
func TestALateWordFromAnEarlierLifeDoesNotUndoARecovery(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		wiped := c.start().servers[2]
		c.runFor(time.Second)
		wiped.restore(newTable())
		last := wiped.withhold(c.committee.All())
		wiped.start()
		c.runFor(time.Second)
		c.expect(wiped.recovery.Life == 1, "the scene is not set")
		var report []byte
		c.tap = func(f replica.Frame) {
			var p pb.Progress
			if f.Channel == replica.Progress && pb.Unmarshal(f.Data, &p, len(f.Data)) == nil && p.GetRecovering() {
				report = f.Data
			}
		}
		c.runFor(time.Second)
		c.tap = nil
		wiped.withholding = nil
		last.frames = nil
		wiped.wipe()
		wiped.awaitRecovery()
		c.runFor(3 * time.Second)

		d := c.corrupt(3)
		wiped.amnesic = true // The harness would otherwise stop at the new incarnation, before the stall shows.
		var p pb.Progress
		_ = pb.Unmarshal(report, &p, len(report))
		d.send(d.server, []replica.Frame{
			{To: group(2), Channel: replica.Echo, Data: pb.Marshal(&pb.Votes{Lives: p.GetLives()})},
		})
		c.runFor(time.Second)
		c.demandPromptWrites(c.user(), c.owner())
	})
}

// The release signs no lives, so nobody has one of server 2's to show it. The others do have its batches.
func TestAServerWipedAtItsUpgradeDoesNotSayThatItHasRecovered(t *testing.T) {
	tightScenario(t, func(c *cluster) {
		user := c.start().user()
		wiped := c.servers[2]
		user.drop(user.request("s", "stored"), c.servers...)
		wiped.take(user.request("s", "its own"))
		c.runFor(2 * time.Second)
		probe := newTable()
		d := newDisk(probe)
		state.New(d).SaveLives(nil)
		for _, s := range c.servers {
			s.crash()
			s.disk.Delete([]byte(d.keys()[0]))
			s.disk.sync()
		}
		wiped.restore(newTable())
		c.lag[replica.Supply] = time.Second
		c.start()
		for range 100 {
			c.runFor(10 * ms)
			c.expect(!wiped.recovery.Recovered || wiped.stores("s", "stored"), "it has recovered with nothing: %+v",
				wiped.recovery)
		}
	})
}

// Two of seven are faulty: the wiped server, whose catching up takes a few seconds, and a liar that has no key.
func TestALiarsTestimonyPutsNoJunkOnTheDisk(t *testing.T) {
	scenario(t, 7, func(c *cluster) {
		c.budgets = tightBudgets
		d := c.dealer(6)
		wiped := c.start().servers[0]
		c.user().add("s", gset.WaitVisible, "stored")
		c.runFor(time.Second)
		testimony := &pb.Supply{Progress: new(pb.Progress)}
		batches := map[protocols.Digest][]byte{}
		for range 20 {
			d.slot.Number++
			b := d.sign(plain(c.stranger().junk(c.budgets.Member, c.budgets.Member)...)...)
			batches[b.Digest] = b.Bytes
			testimony.Echoes = slices.Concat(testimony.Echoes,
				[]byte{6, 0, 0, 0, 0, 0, 0, 0, 0, 0, byte(d.slot.Number)}, b.Digest[:])
		}
		supply := d.overhear
		d.overhear = func(from identity.Member, f replica.Frame) {
			var progress pb.Progress
			var want pb.Want
			reply := func(m *pb.Supply) {
				d.send(d.server, []replica.Frame{{To: from.Set(), Channel: replica.Supply, Data: pb.Marshal(m)}})
			}
			switch {
			case f.Channel == replica.Progress && pb.Unmarshal(f.Data, &progress, len(f.Data)) == nil &&
				progress.GetRecovering():
				testimony.Life = progress.GetLives()[:3+len(identity.Nonce{})+identity.SignatureSize]
				reply(testimony)
			case f.Channel == replica.Want && pb.Unmarshal(f.Data, &want, len(f.Data)) == nil &&
				len(want.GetBatches()) > 0:
				reply(&pb.Supply{
					Id: want.GetId(), Batches: [][]byte{batches[protocols.Digest(want.GetBatches()[0].GetDigest())]},
				})
			default:
				supply(from, f)
			}
		}
		c.lag[replica.Ready] = 2 * time.Second
		wiped.wipe()
		c.runFor(2 * time.Second)
		held := wiped.heldCost(func(r *protocols.Request) bool { return r.Name == "junk" })
		c.expect(held <= 2*c.budgets.Member, "disk: it holds %d buckets of junk, and has charged %d bytes",
			held/c.budgets.Member, wiped.debt(6))
	})
}
