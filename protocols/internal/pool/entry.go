package pool

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// An Entry is a request that this server holds. Only a [Pool] changes what is saved of it.
type Entry struct {
	state.Pending
	// Author and IsLeg are known only if it is pending.
	Author identity.PublicKey
	IsLeg  bool

	// The rest is for the pool's owner, and is not saved.

	// Since is when it became pending, and EndorsedAt when this server endorsed it.
	Since, EndorsedAt protocols.Tick
	// Allowers are the other members that say that they allow it, and Namers those whose batches have named it.
	Allowers, Namers identity.MemberSet
	// Judged says that this server has done what it can for it.
	Judged bool

	// summary is the request without its bytes, or nil if that must be read back.
	summary *protocols.Request
	// group is nil unless it is pending. Otherwise dirty says that it has changed.
	group *group
	dirty bool
}

// IsPending reports whether the request is in memory, waiting for endorsements.
func (e *Entry) IsPending() bool { return e.group != nil }

// Shrink frees what can be read back from the log.
func (e *Entry) Shrink() { e.summary = nil }

// A group is the pending entries that are saved under one key.
type group struct {
	id           state.Group
	entries      []*Entry
	dirty, saved bool
}
