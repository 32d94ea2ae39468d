package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/replica"
)

// scenario runs a script on a calm cluster of n, under a few seeds. The script
// starts the servers. Every check of the random runs applies here too.
func scenario(t *testing.T, n int, script func(c *cluster)) {
	t.Parallel()
	for seed := range uint64(3) {
		if _, failure := simulate(t, seed, func(w *world) { script(w.newCluster(n)) }); failure != "" {
			t.Fatalf("seed %d %s", seed, failure)
		}
	}
}

func (w *world) expect(holds bool, format string, args ...any) {
	if !holds {
		w.failf(format, args...)
	}
}

func (s *server) stores(set protocols.Name, text string) bool {
	return s.view().Has(set, protocols.IDOf([]byte(text)))
}

func (s *server) delivered(origin brb.Origin) uint64 {
	return s.broadcasts.progress[position{s.id, origin}]
}

func group(members ...identity.Member) (set identity.MemberSet) {
	for _, m := range members {
		set = set.With(m)
	}
	return set
}

// puppet makes a server a liar that says only what the script has it say.
func (c *cluster) puppet(m identity.Member) *server {
	c.servers[m].lie(liar.Silent)
	return c.servers[m]
}

// say sends a batch on the given channels: as itself, or as a vote for it.
func (s *server) say(to identity.MemberSet, b *brb.Batch, channels ...replica.Channel) {
	for _, channel := range channels {
		if channel == replica.Send {
			s.send(s, []replica.Frame{{To: to, Channel: channel, Data: b.Bytes}})
		} else {
			s.send(s, replica.VoteFrames(to, channel, []brb.Vote{b.Vote()}))
		}
	}
}

func (s *server) batch(slot brb.Slot, requests ...protocols.VerifiedRequest) *brb.Batch {
	var digests []protocols.Digest
	for _, r := range requests {
		digests = append(digests, r.Request().Digest)
	}
	return brb.SignBatch(s.key, s.committee.ID(), slot, digests, nil)
}

// twins returns two batches for a puppet's first slot, whose requests every correct
// server holds.
func (s *server) twins() (a, b *brb.Batch) {
	user := s.user()
	slot := brb.Origin{Member: s.id}.At(1)
	first := user.request("s", "first")
	second := user.request("s", "second")
	user.drop(first, s.servers...)
	user.drop(second, s.servers...)
	s.runFor(time.Second)
	return s.batch(slot, first), s.batch(slot, second)
}

func TestAtFiveServersTwoGroupsOfThreeDoNotBothDeliver(t *testing.T) {
	scenario(t, 5, func(c *cluster) {
		puppet := c.puppet(4)
		c.start()
		a, b := puppet.twins()
		puppet.say(group(0, 1), a, replica.Send, replica.Echo, replica.Ready)
		puppet.say(group(2, 3), b, replica.Send, replica.Echo, replica.Ready)
		c.runFor(3 * time.Second)
		c.expect(c.servers[0].delivered(a.Slot.Origin) == 0, "2f+1 echoes were enough at n = 5")
		c.converge()
	})
}

func TestARestartedServerDoesNotEchoASecondBatch(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		puppet := c.puppet(3)
		c.start()
		a, b := puppet.twins()
		puppet.say(group(0), a, replica.Send)
		c.runFor(20 * ms)
		c.servers[0].crash()
		c.servers[0].start()
		puppet.say(group(0), b, replica.Send)
		c.runFor(time.Second)
		c.expect(c.broadcasts.said[statement{0, replica.Echo, a.Slot}] == a.Digest, "the first batch got no echo")
	})
}

func TestHavingDeliveredCountsAsAReady(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		puppet := c.puppet(3)
		c.start()
		a, _ := puppet.twins()
		// Server 0 delivers with the liar's help, server 1 is only ready, and server 2
		// hears nothing. Then the liar falls silent.
		c.partition(group(2))
		puppet.say(group(0, 1), a, replica.Send, replica.Echo)
		puppet.say(group(0), a, replica.Ready)
		c.runFor(time.Second)
		c.expect(c.servers[0].delivered(a.Slot.Origin) == 1 && c.servers[1].delivered(a.Slot.Origin) == 0,
			"the scene is not set")
		c.heal()
	})
}

func TestABatchWhoseRequestNobodySuppliesGetsNoEcho(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		puppet := c.puppet(3)
		b := puppet.batch(brb.Origin{Member: 3}.At(1), c.start().user().request("s", "never sent"))
		puppet.say(c.committee.All(), b, replica.Send, replica.Echo, replica.Ready)
		c.runFor(3 * time.Second)
		c.expect(len(c.broadcasts.said) == 0, "a correct server voted")
	})
}

func TestAClientThatDiesHalfwayLeavesNothingHalfDone(t *testing.T) {
	scenario(t, 7, func(c *cluster) {
		user := c.start().user()
		user.drop(user.request("s", "told to one"), c.servers[2])
		c.runFor(2 * time.Second)
		for _, s := range c.servers {
			c.expect(s.stores("s", "told to one") && s.replica.Pending() == 0, "server %d has not finished the request",
				s.id)
		}
	})
}

func TestAnAcceptedWriteOutlivesACrashOfAllServers(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.servers[3].lie(liar.Omit)
		c.start().drop = func(identity.Member, identity.Member, replica.Channel) bool { return true }
		for i := range 5 { // More than fit in the batches that a server has in flight.
			c.user().add("s", gset.WaitAccepted, fmt.Sprint(i))
			c.awaitClients()
		}
		for _, s := range c.servers {
			c.expect(!s.stores("s", "4"), "the scene is not set")
			s.crash()
		}
		c.heal()
		c.expect(c.servers[0].stores("s", "4"), "the record is lost")
	})
}

func TestLiarsCannotGetRoundTheAccessRules(t *testing.T) {
	scenario(t, 7, func(c *cluster) {
		c.servers[5].lie(liar.Forge)
		c.servers[6].lie(liar.Forge)
		stranger := c.start().stranger()
		request := stranger.request("s", "let me in")
		stranger.drop(request, c.servers...)
		c.runFor(3 * time.Second)
		c.expect(c.servers[0].holds(request.Request().Digest) && !c.servers[0].stores("s", "let me in"),
			"the liars' endorsements were lost, or were enough")
		c.converge()
	})
}

func TestADefaultReadNeverShowsLessThanAnEarlierOne(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.servers[3].lie(liar.Omit)
		user := c.start().user()
		// Only server 0 stores the record; with the liar's word that is the paper's f+1.
		c.drop = func(_, to identity.Member, channel replica.Channel) bool {
			return channel == replica.Ready && to != 0
		}
		user.add("s", gset.WaitStored, "x")
		c.awaitClients()
		eventual := user.get("s", gset.Eventual)
		c.awaitClients()
		c.expect(len(eventual.found) == 0, "the paper's read was expected to miss the add")
		user.add("s", gset.WaitVisible, "x")
		c.runFor(2 * time.Second)
		c.expect(c.open == 1, "a visible add returned before a quorum had stored it")
		c.heal()
	})
}

func TestAServerCatchesUpOverManyWindowsWithNoNewTraffic(t *testing.T) {
	for _, mode := range []liar.Mode{liar.Slow, liar.Omit, liar.Silent} {
		t.Run(string(mode), func(t *testing.T) {
			scenario(t, 7, func(c *cluster) {
				c.servers[6].lie(mode)
				user := c.start().user()
				c.servers[0].crash()
				for i := range 2 * brb.Window {
					user.add("s", gset.WaitVisible, fmt.Sprint(i))
					c.runFor(20 * ms)
				}
				c.runFor(2 * time.Second)
				began := c.now
				c.servers[0].start()
				c.awaitDeliveries()
				c.expect(c.now-began < 3*time.Second, "the liar held catch-up up for %v", c.now-began)
				c.converge()
			})
		})
	}
}

func TestARolledBackServerWhoseEchoesSplitStartsANewIncarnation(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		user := c.start().user()
		s := c.servers[0]
		user.add("s", gset.WaitVisible, "before the backup")
		c.runFor(time.Second)
		backup := s.disk.synced.clone()
		// Its next batch reaches servers 1 and 2 and gets no further. After the rollback
		// it fills the same slot again, for itself and server 3.
		c.drop = func(_, to identity.Member, channel replica.Channel) bool {
			return channel == replica.Echo || channel == replica.Send && to != 1 && to != 2
		}
		user.drop(user.request("s", "old"), s)
		c.runFor(400 * ms)
		s.restore(backup)
		s.start()
		c.drop = func(_, to identity.Member, channel replica.Channel) bool { return channel == replica.Send && to == 0 }
		user.drop(user.request("s", "new"), s)
		c.runFor(200 * ms)
		c.heal()
		// It really counts again: with server 1 down and server 3 refusing the key,
		// the record needs its echo and its endorsement.
		c.servers[1].crash()
		picky := c.stranger()
		s.rules.allow(picky.key.Public(), "", protocols.Write)
		c.servers[2].rules.allow(picky.key.Public(), "", protocols.Write)
		picky.add("s", gset.WaitStored, "after")
		c.converge()
		c.expect(s.delivered(brb.Origin{Member: 0, Incarnation: 1}) > 0 && s.stores("s", "after"),
			"its new incarnation does not count")
	})
}

func TestALiarGetsEchoesForOneNewIncarnationAtATime(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		puppet := c.puppet(3)
		c.start()
		a, _ := puppet.twins()
		for i := range brb.Incarnation(100) {
			slot := brb.Origin{Member: 3, Incarnation: i + 1}.At(1)
			puppet.say(c.committee.All(), brb.SignBatch(puppet.key, c.committee.ID(), slot, a.Fresh, nil), replica.Send)
			c.runFor(30 * ms)
		}
		echoed := 0
		for said := range c.broadcasts.said {
			if said.by == 0 && said.channel == replica.Echo && said.slot.Member == 3 {
				echoed++
			}
		}
		c.expect(echoed == 2, "in 3 s, %d incarnations got an echo", echoed)
	})
}

func TestEndlessPagesDoNotSlowAReader(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.servers[3].lie(liar.Flood)
		user := c.start().user()
		for i := range 10 * pageSize {
			user.add("s", gset.WaitVisible, fmt.Sprint(i))
		}
		c.awaitClients()
		began := c.now
		read := user.get("s", gset.Linearizable)
		c.awaitClients()
		c.expect(len(read.found) == 10*pageSize && c.now-began <= 2*tickTime, "%d records took %v", len(read.found),
			c.now-began)
	})
}

func TestAServerCatchesUpOverASlowLink(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.start().servers[0].crash()
		c.user().add("s", gset.WaitVisible, "x")
		c.awaitClients()
		c.lag[replica.Supply] = 5 * time.Second
		c.heal()
	})
}

func TestALiarCannotHoldAFetchByReconnecting(t *testing.T) {
	for phase := range time.Duration(4) {
		t.Run(fmt.Sprint(int(phase)), func(t *testing.T) {
			scenario(t, 4, func(c *cluster) {
				puppet := c.puppet(3)
				user := c.start().user()
				s := c.servers[2]
				c.tap = func(f replica.Frame) {
					if f.Channel == replica.Echo && f.To != group(2) { // It passes for a holder of everything.
						c.send(puppet, []replica.Frame{{To: group(2), Channel: replica.Echo, Data: f.Data}})
					}
				}
				c.runFor(phase * tickTime)
				user.drop(user.request("s", "x"), c.servers[:2]...)
				for range 10 {
					c.runFor(2 * tickTime)
					s.input(func() { s.replica.Connected(3) })
					c.runFor(2 * tickTime)
				}
				c.expect(s.stores("s", "x"), "the request is still not stored")
			})
		})
	}
}
