package sim

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// addWithReserve sends an add once to servers 0 and 1, and to server 2 as the reserve.
func (c client) addWithReserve(text string) {
	request := c.request("s", text)
	for i, s := range c.servers[:3] {
		s.write(request, i == 2, func(*pb.Reply) {})
	}
}

func TestAnEndorsementInReserveIsNotBroadcastIfTheOthersAreEnough(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.start().user().addWithReserve("x")
		c.runFor(2 * time.Second)
		s := c.servers[2]
		c.expect(s.stores("s", "x") && s.delivered(brb.Origin{Member: 2}) == 0,
			"the add is not stored, or the reserve has broadcast")
	})
}

// Server 3 denies the key, so only the reserve can give the second endorsement.
func TestAnAcceptedAddIsStoredThoughALiarWithholdsAndTheReserveRestarts(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.puppet(0)
		user := c.start().user()
		c.servers[3].rules.grants = nil
		user.addWithReserve("x")
		c.runFor(20 * ms)
		c.expect(c.servers[2].replica.Pending() == 1 && !c.servers[1].stores("s", "x"), "the scene is not set")
		c.servers[2].crash()
		c.servers[2].rules.grants = nil // Its promise outlives the key's right.
		c.servers[2].start()
		c.runFor(time.Second)
		c.expect(c.servers[3].stores("s", "x"), "the add was never stored")
	})
}

func TestALiarThatWithholdsItsEndorsementsDelaysOneAddInMany(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.drop = func(from, _ identity.Member, channel replica.Channel) bool {
			return from == 0 && channel == replica.Send
		}
		user := c.start().user()
		slow := 0
		for i := range 40 {
			user.addWithReserve(fmt.Sprint(i))
			c.runFor(50 * ms)
			if !c.servers[1].stores("s", fmt.Sprint(i)) {
				slow++
			}
		}
		c.expect(slow >= 1 && slow <= 4, "%d of 40 adds waited for the reserve", slow)
	})
}

func TestAnAddWithAWrongSignatureIsNeverEndorsed(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		puppet := c.puppet(3)
		user := c.start().user()
		data := bytes.Clone(user.sign(protocols.Header{Kind: protocols.KindAdd, Name: "s"},
			[]byte("forged")).Request().Bytes)
		data[0] ^= 1
		forged, _ := protocols.ParseRequest(data)
		b := brb.SignBatch(puppet.key, c.committee.ID(), brb.Origin{Member: 3}.At(1), []protocols.Digest{forged.Digest},
			nil)
		puppet.say(group(0, 1, 2), b, replica.Send)
		c.runFor(200 * ms)
		c.send(puppet, []replica.Frame{
			{
				To: group(0, 1, 2), Channel: replica.Supply,
				Data: pb.Marshal(&pb.Supply{Id: 1, Requests: [][]byte{data}}),
			},
		})
		c.runFor(2 * time.Second)
		c.servers[0].crash()
		c.servers[0].start()
		c.runFor(2 * time.Second)
		for _, s := range c.correct() {
			c.expect(!s.stores("s", "forged"), "server %d stores what no allowed client added", s.id)
			_, err := replica.Check(s.disk.synced, c.committee)
			c.expect(s.delivered(b.Slot.Origin) == 1 && s.holds(forged.Digest) && err == nil,
				"server %d does not hold it, or takes that for damage: %v", s.id, err)
		}
	})
}

func TestAnAddThatWasParkedIsHeldOnceWhenItComesAgainAfterARestart(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.budgets = tightBudgets
		s := c.start().servers[0]
		user := c.stranger()
		s.rules.allow(user.key.Public(), "", protocols.Write)
		request := user.request("s", "x")
		user.drop(request, s)
		c.runFor(time.Duration(c.budgets.Patience)*tickTime + 2*time.Second)
		for _, each := range c.servers {
			c.expect(each.replica.Pending() == 0 && each.holds(request.Request().Digest), "the scene is not set")
			each.crash()
			each.start()
			each.rules.allow(user.key.Public(), "", protocols.Write)
		}
		user.drop(request, c.servers...)
		c.runFor(time.Second)
		census, err := replica.Check(s.disk.synced, c.committee)
		c.expect(census.Requests == 1 && census.Records == 1 && err == nil, "server 0 has %+v: %v", census, err)
	})
}
