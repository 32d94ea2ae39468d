package sim

import (
	"testing"
	"time"

	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A home that thinks it knows the end signs such a rival. All correct servers refuse it, and a liar passes it on.
func TestARivalThatNoCorrectServerHoldsHidesNoFinishedAppend(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		withOmitter(c)
		o := c.owner()
		entry, _ := o.entries(ledger.Head{}, "a")
		rival, _ := o.entries(ledger.Head{}, "b")
		o.bring(entry, c.servers...)
		c.expect(o.visible == 1, "the scene is not set")
		shown := pb.Marshal(&pb.Supply{Requests: [][]byte{rival.Request().Bytes}})
		c.send(c.servers[3], []replica.Frame{{To: group(0, 1, 2), Channel: replica.Supply, Data: shown}})
		c.runFor(100 * ms)
		o.get(gset.Linearizable, func(length uint64) { c.expect(length == 1, "linearizability: the entry is missed") })
		c.runFor(7 * time.Second)
		c.drop = nil
		c.converge()
	})
}
