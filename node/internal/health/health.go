// Package health says how a server stands: in its status, in /readyz, and in the metrics that are read off it.
package health

import (
	"errors"
	"fmt"
	"slices"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/changes"
	"github.com/bdso-project/bdso/node/internal/lag"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/brb"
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
	// Ordering is nil if ordered ledgers are off.
	Ordering func() replica.OrderHealth
}

// DiskFull reports whether a write is waiting for room.
func (m *Monitor) DiskFull() bool { return slices.ContainsFunc(m.Stores, (*store.Store).Full) }

// Ready returns why the server could not take its part in a write just now, or nil.
func (m *Monitor) Ready() error {
	committee := m.Me.Committee()
	if m.DiskFull() {
		return errors.New("its disk is full")
	}
	if reached := m.reached(); reached < committee.Quorum() {
		return fmt.Errorf("it reaches %d servers, itself included, and a quorum is %d", reached, committee.Quorum())
	}
	if recovery := m.Recovery(); recovery.HoldsBack || recovery.Exhausted {
		return errors.New(m.recoveryProblem())
	}
	if behind := m.Lag.Of(m.Me.Self); behind > uint64(brb.Window*committee.N()) {
		return fmt.Errorf("it is catching up, with %d batches to go", behind)
	}
	if m.Ordering == nil {
		return nil
	}
	if ordering := m.Ordering(); !ordering.Ready {
		return errors.New(ordering.Problem)
	}
	return nil
}

func (m *Monitor) reached() int {
	reached := 1
	for member := range m.Me.Others().Members() {
		if m.Reaches(member) {
			reached++
		}
	}
	return reached
}

// Describe adds to a status what is not in the store.
func (m *Monitor) Describe(status *pb.Status) {
	status.Version = m.Version
	status.DiskFull = m.DiskFull()
	status.Stored = m.Changes.Stored()
	status.RecoveryProblem = m.recoveryProblem()
	status.Unrecovered = !m.hasRecovered()
	if m.Ordering == nil {
		return
	}
	ordering := m.Ordering()
	status.Height = ordering.Height
	status.Leader = ordering.Leading
	status.OrderingProblem = ordering.Problem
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

// recoveryProblem returns what the server knows to be wrong for having lost its disk, if anything.
func (m *Monitor) recoveryProblem() string {
	recovery := m.Recovery()
	switch {
	case recovery.Exhausted:
		return replication.Exhausted
	case recovery.Life > 0 && !m.hasRecovered():
		return "it has lost its disk, and has not yet recovered"
	}
	return ""
}
