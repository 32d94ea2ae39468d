package loop

import (
	"time"

	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/protocols"
)

const (
	tickTime = time.Second / protocols.TicksPerSecond
	// A loop that has been quiet for dozeAfter ticks takes them dozeTicks at a time. To wake is most of what an idle
	// server costs.
	dozeAfter protocols.Tick = protocols.TicksPerSecond
	dozeTicks protocols.Tick = protocols.TicksPerSecond / 2
)

// A clock says when a loop's ticks are due.
type clock struct {
	*time.Timer
	// due is how many ticks the timer stands for, and quiet how many have passed since the loop had any work.
	due, quiet protocols.Tick
}

func newClock() *clock { return &clock{Timer: time.NewTimer(tasks.UntilNext(tickTime)), due: 1} }

// take returns the ticks that are due, once the timer has fired.
func (c *clock) take() protocols.Tick {
	ticks := c.due
	c.quiet = min(c.quiet+ticks, dozeAfter)
	c.set()
	return ticks
}

// rouse says that the loop has work. The ticks that it has dozed through are lost, or they would age that work.
func (c *clock) rouse() {
	wasDozing := c.quiet == dozeAfter
	c.quiet = 0
	if wasDozing {
		c.set()
	}
}

func (c *clock) set() {
	period := tickTime
	if c.quiet == dozeAfter {
		period *= time.Duration(dozeTicks)
	}
	pause := tasks.UntilNext(period)
	c.due = max(protocols.Tick(pause.Round(tickTime)/tickTime), 1)
	c.Reset(pause)
}
