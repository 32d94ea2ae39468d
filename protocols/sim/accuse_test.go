package sim

import (
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// dossier weighs what all servers hold against each other. It also returns those whose accusations are false.
func (c *cluster) dossier() (_ *replica.Dossier, slanderers identity.MemberSet) {
	d := replica.NewDossier(c.committee)
	query := pb.Marshal(&pb.Query{Of: &pb.Query_Accusations{Accusations: &pb.Empty{}}})
	for _, s := range c.servers {
		s.read(identity.PublicKey{}, query, func(reply *pb.Reply) {
			if d.Add(reply.GetAccusations()) != nil {
				slanderers = slanderers.With(s.id)
			}
		})
	}
	return d, slanderers
}

// checkCharges demands that a correct server makes no false accusation, and that none sticks to one that kept its disk.
func (c *cluster) checkCharges() {
	d, slanderers := c.dossier()
	for _, s := range c.correct() {
		_, isCharged := d.Against(s.id)
		c.expect(!isCharged || s.amnesic, "framed: server %d is charged", s.id)
		c.expect(!slanderers.Has(s.id), "server %d has made a false accusation", s.id)
	}
}

func TestAnEquivocatorIsCaughtAndTheProofOutlastsARestart(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		puppet := c.puppet(3)
		witness := c.start().servers[0]
		a, b := puppet.twins()
		puppet.say(group(0), a, replica.Send)
		puppet.say(group(0), a, replica.Send)
		c.runFor(100 * ms)
		c.expect(!replica.IsCaught(witness.disk.synced, c.committee, 3), "one batch was taken for two")
		puppet.say(group(0), b, replica.Send)
		c.runFor(100 * ms)
		witness.restart()
		d, _ := c.dossier()
		charge, _ := d.Against(3)
		c.expect(charge == replica.Charge{Slot: a.Slot}, "the charge is %+v", charge)
		c.expect(replica.IsCaught(witness.disk.synced, c.committee, 3), "it is not caught")
		c.expect(witness.view().HasProofs() && !c.servers[1].view().HasProofs(), "the wrong servers accuse")
		c.checkCharges()
	})
}

func TestAForgerFramesNobody(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.servers[3].lie(liar.Forge)
		user := c.start().user()
		for _, text := range []string{"a", "b", "c"} {
			user.add("s", gset.WaitVisible, text)
			c.runFor(time.Second)
			c.checkCharges()
		}
		_, slanderers := c.dossier()
		c.expect(slanderers == group(3), "the false accusation has passed")
	})
}

// The batch is one that it signed before it was wiped, and that had reached nobody.
func TestAWipedServerIsExcused(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		wiped := c.start().servers[0]
		c.runFor(time.Second)
		user := c.user()
		for _, text := range []string{"before", "after"} {
			c.slip(wiped.batch(brb.Origin{Member: wiped.id}.At(2), user.request("s", text)), c.servers[1])
			c.runFor(100 * ms)
		}
		c.expect(replica.IsCaught(c.servers[1].disk.synced, c.committee, wiped.id), "the scene is not set")
		wiped.wipe()
		wiped.awaitRecovery()
		d, _ := c.dossier()
		charge, _ := d.Against(wiped.id)
		c.expect(charge.Excused, "the charge is %+v", charge)
		c.expect(!replica.IsCaught(c.servers[1].disk.synced, c.committee, wiped.id), "its accuser has not excused it")
	})
}

// liesIn reads a set's first page from every server.
func (c client) liesIn(set protocols.Name) map[identity.Member]protocols.LieKind {
	read := gset.Listing{Committee: c.committee, Set: set, PageSize: pageSize}.Page("")
	frame := read.Ask(0)
	for _, s := range c.servers {
		c.ask(s, frame, func(reply *pb.Reply) { _ = read.Hear(s.id, reply) })
	}
	lies := map[identity.Member]protocols.LieKind{}
	read.Lies(func(m identity.Member, kind protocols.LieKind) { lies[m] = kind })
	return lies
}

// Server 0 is behind, and its page differs too.
func TestAReadNamesForgersAndOmittersAndNoCorrectServer(t *testing.T) {
	scenario(t, 7, func(c *cluster) {
		user := c.start().user()
		user.add("s", gset.WaitVisible, "a")
		c.runFor(time.Second)
		c.partition(group(0))
		user.add("s", gset.WaitVisible, "b")
		c.runFor(2 * time.Second)
		c.expect(len(user.liesIn("s")) == 0, "framed: there is no liar")
		for _, modes := range [][2]liar.Mode{{liar.Forge, liar.Omit}, {liar.Omit, liar.Omit}} {
			c.servers[5].lie(modes[0])
			c.servers[6].lie(modes[1])
			kinds := map[liar.Mode]protocols.LieKind{liar.Forge: protocols.Forged, liar.Omit: protocols.Omitted}
			lies := user.liesIn("s")
			c.expect(len(lies) <= 2, "framed: the liars are said to be %v", lies)
			c.expect(lies[5] == kinds[modes[0]] && lies[6] == kinds[modes[1]], "%v were taken for %v", modes, lies)
		}
	})
}
