package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/receipt"
	"github.com/bdso-project/bdso/protocols/replica"
)

// An audit is a calm cluster of four with both machines, whose server 3 lies only in what it gives the swindler.
type audit struct {
	*swindler
	owner   *owner
	objects []protocols.Object
}

func newAudit(c *cluster) audit {
	c.runs = bothMachines
	c.servers[3].lie("")
	c.keepFacts()
	c.giveClocks()
	a := audit{swindler: c.start().swindler(), owner: c.owner()}
	a.objects = []protocols.Object{setNamed("s"), a.owner.source.Ledger, orderedLedger}
	c.runFor(time.Second)
	return a
}

// complete makes default writes, and waits until they have finished.
func (a audit) complete(requests ...protocols.VerifiedRequest) {
	for _, request := range requests {
		a.finish(request, func() {})
	}
	a.awaitClients()
	a.runFor(ms)
}

func (a audit) writeEach() {
	user := a.user()
	a.complete(user.request("s", "x", "1", "2", "3", "4"), a.owner.next("a", "b"), user.entry("a", "b"))
}

// swindle tries for a false proof of absence and for false seals.
func (a audit) swindle() {
	for range 6 {
		a.seekAbsence("s", protocols.IDOf([]byte("x")))
		a.seekSeals(a.objects)
		a.runFor(20 * ms)
	}
	a.runFor(200 * ms)
}

func TestLiarsCannotAddToWhatACorrectServerSays(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := newAudit(c)
		a.seekAbsence("s", protocols.IDOf([]byte("x")))
		c.runFor(100 * ms)
		a.writeEach()
		for claim, said := range a.said { // There is one.
			a.present(claim, append(a.lies(claim, protocols.MaxTime), said[0]), nil)
		}
		c.runFor(200 * ms)
		for _, claim := range c.facts.claims {
			a.seekDetails(claim)
		}
		a.demandEvidence(a.objects)
	})
}

func TestNoShortExportIsSealed(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := newAudit(c)
		a.writeEach()
		for range 3 {
			a.swindle()
		}
		c.expect(a.seals > 0, "the scene is not set")
	})
}

// No one request has a quorum of endorsements.
func TestEntriesThatWereGroupedInSeveralWaysAreNotLeftOutOfASeal(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := newAudit(c)
		var shortest protocols.VerifiedRequest
		for i, s := range c.servers[:3] {
			shortest, _ = a.owner.entries(ledger.Head{}, []string{"a", "b", "c", "d"}[:4-i]...)
			s.take(shortest)
		}
		c.runFor(100 * ms)
		a.complete(shortest)
		a.swindle()
	})
}

func TestAServerThatIsBehindVouchesForNothing(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := newAudit(c)
		c.sets.releasedClients = 1
		c.drop = func(_, to identity.Member, _ replica.Channel) bool { return to == 0 }
		a.complete(a.user().request("s", "x"))
		a.swindle()
	})
}

func (a audit) keepOrderingFrom(m identity.Member) {
	a.ordering.rule = func(p packet) fate {
		if p.to == m {
			return lose
		}
		return pass
	}
}

func TestAServerThatIsBehindInOrderingSealsNothing(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := newAudit(c)
		a.keepOrderingFrom(2)
		a.complete(a.user().entry("x"))
		a.swindle()
	})
}

func TestAFirmAddIsNeitherDeniedNorLeftOutOfASeal(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := newAudit(c)
		c.stall()
		a.complete(a.user().request("s", "x"))
		a.swindle()
		c.expect(len(c.facts.claims) == 0, "the scene is not set")
		c.drop = nil
		a.demandEvidence(a.objects)
	})
}

// The swindler keeps its tickets until the server has lost what they stand for.
func TestATicketFromBeforeAWipeSealsNoShortExport(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := newAudit(c)
		wiped := c.servers[0]
		ledgers := a.objects[1:]
		useOldTicket := func() {
			a.seekSeals(a.objects)
			c.runFor(200 * ms)
			m := a.marks[slices.IndexFunc(a.marks, func(m *heldMark) bool { return m.from == wiped })]
			a.marks = []*heldMark{m}
			wiped.wipe()
			for range 20 {
				a.seekSeal(m, ledgers)
			}
			wiped.awaitRecovery()
			for range 20 {
				a.seekSeal(m, ledgers)
			}
			a.marks = nil
		}
		a.complete(a.owner.next("a"))
		useOldTicket()
		a.complete(a.user().entry("a"))
		c.runFor(2 * time.Second)
		c.expect(wiped.orderer.height() == c.servers[1].orderer.height(), "the scene is not set")
		a.keepOrderingFrom(wiped.id)
		useOldTicket()
	})
}

func TestRecordsThatWereStoredWithNoClockHaveTheTimeOfTheUpgrade(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.runs = bothMachines
		c.keepFacts()
		user, o := c.start().user(), c.owner()
		for _, request := range []protocols.VerifiedRequest{user.request("s", "x"), o.next("x"), user.entry("x")} {
			user.finish(request, func() {})
		}
		c.runFor(3 * time.Second)
		c.expect(len(c.facts.claims) == 3, "the scene is not set")
		upgrade := protocols.TimeOf(c.trueTime())
		c.giveClocks()
		for range 2 { // A later start changes nothing.
			for _, s := range c.servers {
				s.crash()
				s.start()
			}
			c.runFor(time.Second)
		}
		for _, claim := range c.facts.claims {
			user.trace(claim, func(r *receipt.Receipt) {
				c.expect(r.StoredBy == upgrade && len(r.Authors) == 1, "%v has %v and %v", claim, r.StoredBy, r.Authors)
			})
		}
		c.awaitClients()
	})
}

func TestAWalkHasTheFirmWritesThatAreNotStored(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := newAudit(c)
		a.writeEach()
		c.runFor(time.Second)
		c.stall()
		user := a.user()
		a.complete(user.request("s", "x", "5", "6", "7"), user.request("new", "y"), a.owner.next("c"))
		a.complete(a.owner.next("d", "e"))
		s := c.servers[0]
		c.expect(len(s.view().FirmWrites()) == 4, "the scene is not set")
		walk := func(wanted func(protocols.Object) bool) (items []item) {
			err := replica.Walk(s.disk.synced, s.orderer.disk.synced, wanted,
				func(o protocols.Object, id protocols.RecordID, record []byte) error {
					c.expect(protocols.IDOf(record) == id, "a record is not its ID's")
					items = append(items, item{o, id})
					return nil
				})
			c.expect(err == nil, "%v", err)
			return items
		}
		all := func(protocols.Object) bool { return true }
		early := walk(all)
		c.expect(len(walk(func(o protocols.Object) bool { return o.Name == "new" })) == 1, "it has the wrong sets")
		c.drop = nil
		c.runFor(2 * time.Second)
		c.expect(len(s.view().FirmWrites()) == 0, "the writes are still not stored")
		c.expect(len(early) == 16 && slices.Equal(early, walk(all)), "it had %d records, or another order", len(early))

		visits := 0
		err := replica.Walk(s.disk.synced, nil, all, func(protocols.Object, protocols.RecordID, []byte) error {
			visits++
			return errors.ErrUnsupported
		})
		c.expect(visits == 1 && errors.Is(err, errors.ErrUnsupported), "after %d visits: %v", visits, err)
	})
}
