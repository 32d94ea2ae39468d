package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// stall keeps any batch from being delivered. Questions and their answers still get through.
func (c *cluster) stall() {
	c.drop = func(_, _ identity.Member, channel replica.Channel) bool { return channel == replica.Send }
}

// A firmAdd is one that a scenario takes to each server by hand.
type firmAdd struct {
	client
	text    string
	request protocols.VerifiedRequest
	write   *gset.Write
}

func (c client) firmAdd(text string) *firmAdd {
	request := c.request("s", text)
	return &firmAdd{c, text, request, gset.NewWrite(c.committee, gset.WaitVisible, request.Request().Bytes)}
}

// bring asks some servers, and notes if the add has then finished.
func (a *firmAdd) bring(to ...*server) *firmAdd {
	for _, s := range to {
		for range 12 { // An omitter takes only some.
			s.writeAs(a.request, false, true, func(reply *pb.Reply) {
				if reply.GetAccepted() != nil {
					_ = a.write.Hear(s.id, reply)
				}
			})
		}
	}
	a.runFor(20 * ms)
	if a.write.Done() {
		mark(a.sets.visible, a.request.Request())
	}
	return a
}

// probe reads in every way while the broadcast is stalled, and then lets it go on.
func (a *firmAdd) probe() {
	a.has("s", a.text, gset.Linearizable, 1)
	a.get("s", gset.Linearizable)
	mustShow := a.write.Done()
	names := gset.Listing{Committee: a.committee, PageSize: pageSize}.Page("")
	a.query(names, func() {
		a.expect(!mustShow || len(names.Found()) > 0, "linearizability: the set is not listed")
	})
	a.runFor(7 * time.Second)
	a.cluster.drop = nil
	a.converge()
}

func withOmitter(c *cluster) client {
	c.servers[3].lie(liar.Omit)
	c.start().runFor(time.Second)
	c.stall()
	return c.user()
}

func TestAnAddThatAllAcceptFirmlyNeedsNoBroadcastAndIsNeverMissed(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := withOmitter(c).firmAdd("x").bring(c.servers...)
		c.expect(a.write.Done(), "progress: the add has not finished in one round trip")
		a.probe()
	})
}

// The server that was not asked and the liar are f+1, so the others may deny the record.
func TestAnAddThatOneServerHasNotAcceptedHasNotFinished(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		withOmitter(c).firmAdd("x").bring(c.servers[1:]...).probe()
	})
}

func TestAFirmAddOutlastsARestart(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		a := withOmitter(c).firmAdd("x").bring(c.servers...)
		for _, s := range c.correct() {
			s.restart()
		}
		a.probe()
	})
}

// Servers 0 and 1 have been told no, truly. The add finishes after that.
func TestADenialFromBeforeAReadDoesNotCountForIt(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		user := withOmitter(c)
		a := user.firmAdd("x").bring(c.servers[0], c.servers[1], c.servers[3])
		user.has("s", "x", gset.Linearizable, 1)
		c.awaitClients()
		c.expect(a.bring(c.servers[2]).write.Done(), "the scene is not set")
		a.probe()
	})
}

// Server 0 forgets its promise, and recovers before any other has accepted the add.
func TestAPromiseFromAnEarlierLifeFinishesNoAdd(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.sets.fickle = true
		wiped := c.start().servers[0]
		c.runFor(time.Second)
		c.stall()
		a := c.user().firmAdd("x").bring(wiped)
		wiped.wipe()
		wiped.awaitRecovery()
		wiped.amnesic = false
		c.runFor(time.Second)
		a.bring(c.servers[1:]...)
		c.servers[3].lie(liar.Omit)
		a.probe()
	})
}

// Only server 0 allows these keys. With server 3 silent, a read needs its answer.
func TestAddsThatAreNeverStoredHoldUpNoReadAndOnlyTheirOwnKeys(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		s := c.start().servers[0]
		c.runFor(time.Second)
		cheat := c.writerAt(s)
		firm := 0
		for i := range 150 {
			s.writeAs(cheat.request("s", fmt.Sprint(i)), false, true, func(reply *pb.Reply) {
				if reply.GetFirm() != nil {
					firm++
				}
			})
		}
		c.outwait()
		c.expect(firm == 128, "%d adds of one key are firm", firm)
		user := c.user()
		c.stall()
		c.expect(user.firmAdd("x").bring(c.servers...).write.Done(), "progress: another key's add is not firm")
		c.drop = nil
		s.restart()
		c.servers[3].crash()
		c.runFor(time.Second)
		user.has("s", "0", gset.Linearizable, 1)
		user.get("s", gset.Linearizable)
		c.runFor(time.Second)
		c.expect(c.open == 0, "progress: a read is still waiting")
	})
}

// A released member would answer no question. Its reports have no lives.
func TestNoAcceptanceIsFirmWhileAMemberRunsTheRelease(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		s := c.start().servers[0]
		c.runFor(time.Second)
		released := c.servers[3]
		released.crash()
		c.runFor(100 * ms)
		c.send(released, []replica.Frame{{To: s.id.Set(), Channel: replica.Progress, Data: pb.Marshal(&pb.Progress{})}})
		c.runFor(100 * ms)
		s.writeAs(c.user().request("s", "x"), false, true, func(reply *pb.Reply) {
			c.expect(reply.GetFirm() == nil, "an acceptance is firm")
		})
		c.runFor(time.Second)
		c.expect(s.stores("s", "x"), "the scene is not set")
	})
}
