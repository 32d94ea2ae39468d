package loop

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/bdso-project/bdso/protocols"
)

func TestAQuietClockKeepsTimeWithFewWakeUpsAndWorkEndsThat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClock()
		defer c.Stop()
		began := time.Now()
		var ticks protocols.Tick
		wakeUps := 0
		for ; time.Since(began) < 10*time.Second; wakeUps++ {
			<-c.C
			ticks += c.take()
		}
		if ticks != 10*protocols.TicksPerSecond || wakeUps > 40 {
			t.Errorf("ten seconds had %d ticks, in %d wake-ups", ticks, wakeUps)
		}
		time.Sleep(4 * tickTime)
		c.rouse()
		roused := time.Now()
		<-c.C
		if due := c.take(); due != 1 || time.Since(roused) > tickTime {
			t.Errorf("%d ticks came %v after some work", due, time.Since(roused))
		}
	})
}
