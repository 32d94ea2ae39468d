package pool

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
)

// A Bucket is the terms of an account: the most bytes that may be owed, and the time in which so many drain.
type Bucket struct {
	Size  int
	Drain protocols.Tick
}

// owed returns what is left of a debt.
func (b Bucket) owed(debt state.Debt, now protocols.Tick) int {
	elapsed := min(max(now-debt.At, 0), b.Drain)
	return max(debt.Bytes-int(int64(b.Size)*int64(elapsed)/int64(b.Drain)), 0)
}

// Accounts holds what members and keys owe for requests that were not stored. All of it is on disk.
type Accounts struct {
	state *state.State
	self  identity.Member
	// member is the terms for the other members, own for this server's estimate of what it owes them, and key
	// for each key.
	member, own, key Bucket
	debts            state.Debts
	dirty            bool
}

func loadAccounts(s *state.State, committee *identity.Committee, self identity.Member, member, key Bucket) Accounts {
	own := Bucket{Size: member.Size / 2, Drain: member.Drain}
	return Accounts{state: s, self: self, member: member, own: own, key: key, debts: s.Debts(committee)}
}

// Tick drains every account a little. What this server owes drains only while it hears from all the others: a
// member that is down drains nothing, and would come back with more on its account than this server reckons.
func (a *Accounts) Tick(hearsAll bool) {
	if a.debts.Clock > a.debts.Horizon {
		return
	}
	a.debts.Clock++
	if own := &a.debts.Members[a.self]; !hearsAll && a.Debt(a.self) > 0 {
		own.At++
		a.debts.Horizon = max(a.debts.Horizon, own.At+a.own.Drain)
	}
	a.dirty = a.dirty || a.debts.Clock%saveClockEvery == 0
}

// saveClockEvery is the most draining that a crash can undo.
const saveClockEvery = protocols.TicksPerSecond

func (a *Accounts) bucketOf(m identity.Member) Bucket {
	if m == a.self {
		return a.own
	}
	return a.member
}

// Debt returns what a member owes.
func (a *Accounts) Debt(m identity.Member) int {
	return a.bucketOf(m).owed(a.debts.Members[m], a.debts.Clock)
}

// Charge adds to what a member owes. A negative cost is a refund.
func (a *Accounts) Charge(m identity.Member, cost int) {
	a.debts.Members[m] = a.add(a.bucketOf(m), a.debts.Members[m], cost)
}

// Remind takes a member's word for what this server owes it, which a lost disk has made this server forget.
func (a *Accounts) Remind(debt int) { a.Charge(a.self, max(debt-a.Debt(a.self), 0)) }

func (a *Accounts) keyDebt(key identity.PublicKey) int {
	if a.debts.Clock >= a.debts.Horizon {
		return 0
	}
	return a.key.owed(a.state.KeyDebt(key), a.debts.Clock)
}

func (a *Accounts) chargeKey(key identity.PublicKey, cost int) {
	a.state.SaveKeyDebt(key, a.add(a.key, a.state.KeyDebt(key), cost))
}

func (a *Accounts) add(b Bucket, debt state.Debt, cost int) state.Debt {
	now := a.debts.Clock
	bytes := min(max(b.owed(debt, now)+cost, 0), b.Size)
	if bytes > 0 {
		a.debts.Horizon = max(a.debts.Horizon, now+1+protocols.Tick(int64(bytes)*int64(b.Drain)/int64(b.Size)))
	}
	a.dirty = true
	return state.Debt{Bytes: bytes, At: now}
}

func (a *Accounts) save() {
	if a.dirty {
		a.state.SaveDebts(a.debts)
	}
	a.dirty = false
}
