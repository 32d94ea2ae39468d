// Package health says how a server stands: in its status, in /readyz, and in the metrics that are read off it.
package health

import (
	"errors"
	"slices"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/changes"
	"github.com/bdso-project/bdso/node/internal/lag"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

var log = logging.Logger("bdso/node")

// A Monitor looks at a server's parts, and changes none. It is safe for concurrent use.
type Monitor struct {
	Me      membership.Membership
	Version string
	// Stores starts with the main one.
	Stores  []*store.Store
	Changes *changes.Feed
	Lag     *lag.Tracker
	// Reaches reports whether the streams to another member are open.
	Reaches  func(identity.Member) bool
	Recovery func() replica.Recovery
	Hold     func() replica.Hold
	// Twinned returns the members that run twice, and Differing those whose cluster file has another `ordered`.
	Twinned, Differing func() identity.MemberSet
	// Ordering is nil if ordered ledgers are off.
	Ordering func() replica.OrderHealth
}

// DiskFull reports whether a write is waiting for room.
func (m *Monitor) DiskFull() bool { return slices.ContainsFunc(m.Stores, (*store.Store).Full) }

// Ready returns why the server could not take its part in a write just now, or nil.
func (m *Monitor) Ready() error {
	for _, c := range checks {
		if t := c.find(m); t.text != "" && !t.tolerable {
			return errors.New(t.text)
		}
	}
	return nil
}

// problem returns the first thing that is wrong with the server itself, if any.
func (m *Monitor) problem() string {
	for _, c := range checks {
		if t := c.find(m); t.text != "" && !t.elsewhere {
			return t.text
		}
	}
	return ""
}

// LogChanges logs each trouble as it comes and goes, until the group stops.
func (m *Monitor) LogChanges(group *tasks.Group) {
	name := m.Me.Name()
	logged := make([]trouble, len(checks))
	var twinned identity.MemberSet
	group.Every(time.Second, func() {
		for i, c := range checks {
			now := c.find(m)
			if !c.logged || now.elsewhere || now == logged[i] {
				continue
			}
			if now.text == "" {
				log.Infof("%s: no longer so: %s", name, logged[i].text)
			} else {
				log.Warnf("%s: %s", name, now.text)
			}
			logged[i] = now
		}
		before := twinned
		twinned = m.Twinned().Without(m.Me.Self)
		for member := range (twinned &^ before).Members() {
			log.Warnf("%s: two servers are running with the key of %s", name, m.Me.NameOf(member))
		}
	})
}

// Describe adds to a status what is not in the store.
func (m *Monitor) Describe(status *pb.Status) {
	status.Version = m.Version
	status.DiskFull = m.DiskFull()
	status.Stored = m.Changes.Stored()
	status.Problem = m.problem()
	status.Unrecovered = !m.hasRecovered()
	if m.Ordering == nil {
		return
	}
	ordering := m.Ordering()
	status.Height = ordering.Height
	status.Leader = ordering.Leading
	status.Resumes = true
}

// hasRecovered reports whether the server is sure that it has forgotten no vote that still matters.
func (m *Monitor) hasRecovered() bool {
	recovery := m.Recovery()
	if m.Ordering == nil {
		return recovery.Recovered
	}
	ordering := m.Ordering()
	return recovery.Recovered && ordering.Life == recovery.Life && !ordering.Rejoining
}
