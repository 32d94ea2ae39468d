package sim

import (
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/bdso-project/bdso/protocols/gset"
)

// traffic returns the frames and bytes between servers for each 256-byte add, less what they
// send when there is nothing to do.
func traffic(c *cluster, adds int) (frames, bytes float64) {
	const period = 2 * time.Second
	user := c.start().user()
	c.runFor(period)
	start := c.traffic
	c.runFor(period)
	quiet := c.traffic
	for i := range adds {
		user.add("s", gset.WaitVisible, fmt.Sprintf("%256d", i))
	}
	c.runFor(period)
	c.expect(c.open == 0, "the adds did not finish")
	return float64(c.traffic.frames-2*quiet.frames+start.frames) / float64(adds),
		float64(c.traffic.bytes-2*quiet.bytes+start.bytes) / float64(adds)
}

var allSizes = flag.Bool("traffic", false, "count traffic up to 31 servers, which takes minutes; -v prints the table")

func TestBatchingSharesMessagesAmongAdds(t *testing.T) {
	sizes := []int{4, 7}
	if *allSizes {
		sizes = append(sizes, 10, 16, 22, 31)
	}
	for _, n := range sizes {
		var frames, bytes [2]float64
		for i, adds := range []int{1, 500} {
			if _, failure := simulate(t, 0, func(w *world) {
				frames[i], bytes[i] = traffic(w.newCluster(n), adds)
			}); failure != "" {
				t.Fatal(failure)
			}
		}
		t.Logf("| %d | %.0f | %.0f | %.1f | %.0f |", n, frames[0], bytes[0], frames[1], bytes[1])
		if frames[1] > frames[0]/10 {
			t.Errorf("with %d servers, batching saves too little", n)
		}
	}
}
