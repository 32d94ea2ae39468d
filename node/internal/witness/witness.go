// Package witness lets a server vouch that something was not there. It notes the time, and then catches up as a
// default read would.
package witness

import (
	"slices"
	"time"

	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

// patience is how long one attempt may take. The client then asks again.
const patience = 3 * time.Second

// A Witness is safe for concurrent use.
type Witness struct {
	me      membership.Membership
	servers *rounds.Servers
}

// New returns a witness that asks the other members as a client would.
func New(me membership.Membership, addresses *transport.AddressBook, group *tasks.Group) *Witness {
	open := addresses.AsClient(me.Key)
	config := rounds.Config{Committee: me.Committee(), Open: open, Tasks: group, Timeout: patience}
	return &Witness{me, rounds.New(config)}
}

// CatchUp returns the time at which it was called, once the server holds all that a quorum had stored by then. It
// returns zero if that takes too long.
func (w *Witness) CatchUp(heights bool, own func() gset.Point) protocols.Time {
	noted := protocols.TimeOf(time.Now())
	others := slices.Collect(w.me.Others().Members())
	plan := rounds.Plan{Lanes: w.servers.Reads, Order: others, First: len(others)}
	round := w.servers.Begin(plan, gset.NewCatchUp(w.me.Committee(), heights, own))
	if _, err := round.Finish(w.servers.Tasks.Context()); err != nil {
		return 0
	}
	return noted
}
