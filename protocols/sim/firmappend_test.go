package sim

import (
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// bring takes an append to some servers, and returns how many accept it firmly.
func (o *owner) bring(request protocols.VerifiedRequest, to ...*server) (firm int) {
	write := gset.NewWrite(o.committee, gset.WaitVisible, request.Request().Bytes)
	var firmly identity.MemberSet
	for _, s := range to {
		for range 12 { // An omitter takes only some.
			s.writeAs(request, false, true, func(reply *pb.Reply) {
				if reply.GetFirm() != nil {
					firmly = firmly.With(s.id)
					_ = write.Hear(s.id, reply)
				}
			})
		}
	}
	o.runFor(20 * ms)
	if write.Done() {
		o.visible = ledger.RunOf(request.Request()).Last()
	}
	return firmly.Len()
}

// demandPromptRead reads the ledger, and returns its length.
func (o *owner) demandPromptRead() (length uint64) {
	o.get(gset.Linearizable, func(read uint64) { length = read })
	o.runFor(3 * time.Second)
	o.expect(o.open == 0, "progress: a read is still waiting")
	return length
}

// A liar also plays each append back as its own rival.
func TestAppendsThatAllAcceptFirmlyNeedNoBroadcastAndAreNeverMissed(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		withOmitter(c)
		o := c.owner()
		first, head := o.entries(ledger.Head{}, "a")
		second, _ := o.entries(head, "b", "c")
		o.bring(first, c.servers...)
		o.bring(second, c.servers...)
		c.expect(o.visible == 3, "progress: the appends have not finished in one round trip")
		for _, s := range c.correct() {
			s.restart()
		}
		replay := pb.Marshal(&pb.Supply{Requests: [][]byte{second.Request().Bytes}})
		c.send(c.servers[3], []replica.Frame{{To: group(0, 1, 2), Channel: replica.Supply, Data: replay}})
		c.runFor(100 * ms)
		o.get(gset.Linearizable, func(uint64) {})
		c.runFor(7 * time.Second)
		c.drop = nil
		c.converge()
		c.expect(len(o.chain) == 3, "the ledger has %d entries", len(o.chain))
	})
}

func TestAnAppendIsFirmOnlyIfTheEntryBeforeItIs(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		c.stall()
		first, head := o.entries(ledger.Head{}, "a")
		second, _ := o.entries(head, "b")
		c.servers[0].offer(first)
		c.expect(o.bring(second, c.servers[0]) == 0, "an append is firm, and the entry before it is not")
	})
}

// Only servers 0 and 1 allow the owner, and server 3 is down. So just one says no.
func TestAFirmAppendIsSecondedWhereItIsNotAllowed(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		c.servers[2].rules.grants = nil
		c.servers[2].rules.allow(o.key.Public(), "", protocols.Read)
		c.servers[3].crash()
		request, _ := o.entries(ledger.Head{}, "a")
		c.expect(o.bring(request, c.servers[:2]...) == 2, "the scene is not set")
		c.expect(o.demandPromptRead() == 1, "the entry is not stored")
	})
}

// Only server 0 has accepted them, and no other would.
func TestFirmAppendsThatAreNeverStoredHoldUpNoRead(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		for _, s := range c.servers[1:] {
			s.rules.grants = nil
			s.rules.allow(o.key.Public(), "", protocols.Read)
		}
		c.servers[3].crash()
		first, head := o.entries(ledger.Head{}, "a")
		second, _ := o.entries(head, "b")
		c.expect(o.bring(first, c.servers[0])+o.bring(second, c.servers[0]) == 2, "the scene is not set")
		c.expect(o.demandPromptRead() == 0, "an entry is stored")
	})
}

// showOnly makes one server hold a request, for the sake of a batch that is never delivered.
func (d *dealer) showOnly(to *server, request protocols.VerifiedRequest) {
	d.slot.Number++
	d.say(to.id.Set(), d.sign(request.Request()), replica.Send)
	d.runFor(300 * ms)
	d.expect(to.holds(request.Request().Digest), "the scene is not set")
}

// Server 2 seconds neither entry, and the others never come to hold the second.
func TestARivalThatOnlyOneServerHoldsEndsTheWait(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		liar := c.corrupt(3)
		entry, _ := o.entries(ledger.Head{}, "a")
		rival, _ := o.entries(ledger.Head{}, "b")
		c.expect(o.bring(entry, c.servers[:2]...) == 2, "the scene is not set")
		liar.showOnly(c.servers[2], rival)
		c.runFor(2 * time.Second)
		c.expect(o.demandPromptRead() == 0, "an entry is stored")
	})
}

// Server 2 parks the second entry, as it lies past a fork. The liar then gets the first one stored.
func TestAFirmAppendIsSecondedOnceTheRivalBeforeItHasLost(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		liar := c.corrupt(3)
		first, head := o.entries(ledger.Head{}, "a")
		second, _ := o.entries(head, "b")
		rival, _ := o.entries(ledger.Head{}, "x")
		late := c.servers[2]
		c.expect(o.bring(first, c.servers[:2]...)+o.bring(second, c.servers[:2]...) == 4, "the scene is not set")
		liar.showOnly(late, rival)
		c.runFor(2 * time.Second)
		liar.slot.Number--
		liar.endorse(first)
		c.runFor(2 * time.Second)
		c.expect(late.length(o) == 1, "the scene is not set")
		c.expect(o.demandPromptRead() == 2, "the second entry is not stored")
	})
}

// Its witnesses are servers 1 to 4, and server 6, which withholds its endorsement. That is one short of a quorum.
func TestAWipedServerRecoversOnlyOnceItHasTheAppendsThatFinished(t *testing.T) {
	scenario(t, 7, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		wiped := c.servers[0]
		usual := c.budgets
		c.budgets.Own = 1 // So server 6 endorses nothing.
		c.servers[6].restart()
		c.budgets = usual
		c.stall()
		request, _ := o.entries(ledger.Head{}, "a")
		c.expect(o.bring(request, c.servers[:6]...) == 6, "the scene is not set")
		c.drop = func(from, _ identity.Member, channel replica.Channel) bool {
			return from == 5 || from == wiped.id && channel == replica.Send
		}
		wiped.wipe()
		for range 40 {
			c.runFor(tickTime)
			hasRecovered := wiped.recovery.Recovered && wiped.recovery.Life > 0
			c.expect(!hasRecovered || wiped.length(o) == 1, "it has recovered without the entry")
		}
		c.drop = nil
		wiped.awaitRecovery()
		c.expect(wiped.length(o) == 1, "it has recovered without the entry")
	})
}
