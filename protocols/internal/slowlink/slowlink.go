// Package slowlink tells a slow link from a slow liar.
//
// A member whose answer arrives slowly may be dripping it, so another should be asked. But if this server's own link
// is what is slow, a second copy only halves its speed. A link is taken for slow once frames from f+1 members, and so
// from a correct one, have been slow; liars alone can then make nobody wait longer.
package slowlink

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

const (
	// Margin is how many times as long as a correct member's frame another's may take. One that must share the link
	// with more others takes longer, and so does a larger one.
	Margin = 4
	// memory is how many ticks a frame is remembered for each that it took.
	memory = 8
	// benefit is what a member gets for having begun to answer, before any other has been seen to be slow.
	benefit protocols.Tick = protocols.TicksPerSecond / 2
)

// A Gauge watches how long members' frames take to arrive.
type Gauge struct {
	// Arriving is the members from which a frame has been arriving for the last tick or longer.
	Arriving  identity.MemberSet
	committee *identity.Committee
	// lasted is how long each member's present frame has taken. remembered is the longest lately, times memory.
	lasted, remembered []protocols.Tick
	allowance          protocols.Tick
}

// New returns a gauge that has seen nothing slow.
func New(committee *identity.Committee) *Gauge {
	n := committee.N()
	return &Gauge{committee: committee, lasted: make([]protocols.Tick, n), remembered: make([]protocols.Tick, n)}
}

// Tick advances time.
func (g *Gauge) Tick() {
	for m := range g.committee.All().Members() {
		g.lasted[m]++
		if !g.Arriving.Has(m) {
			g.lasted[m] = 0
		}
		g.remembered[m] = max(g.remembered[m]-1, memory*g.lasted[m])
	}
	sorted := slices.Sorted(slices.Values(g.remembered))
	g.allowance = Margin * sorted[len(sorted)-g.committee.OneCorrect()] / memory
}

// Allowance returns how much longer than usual an answer may take. It is 0 on a fast link.
func (g *Gauge) Allowance() protocols.Tick { return g.allowance }

// AllowanceFor is like [Gauge.Allowance] for one member's answer.
func (g *Gauge) AllowanceFor(member identity.Member) protocols.Tick {
	if g.Arriving.Has(member) {
		return max(g.allowance, benefit)
	}
	return g.allowance
}
