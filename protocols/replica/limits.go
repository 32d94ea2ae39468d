package replica

import (
	"cmp"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/pool"
)

// Budgets bound, in bytes, what has not reached its threshold. Each request counts for
// its [protocols.Request.Cost].
type Budgets struct {
	// Client is what one key may have pending or stuck before this server says "overloaded".
	Client int
	// Own is what may wait for this server's endorsement to be delivered. Twice as much may be in memory.
	Own int
	// Member is the size of the bucket from which a member pays for what this server holds against its own rules.
	Member int
	// Patience is how long a request stays in memory, and its callers wait.
	Patience protocols.Tick
	// Refill is how long a member's bucket takes to refill. A key's stuck requests drain 24 times as fast.
	// If it is zero, the default applies.
	Refill protocols.Tick
}

// DefaultBudgets returns the budgets that servers run with. All servers of a
// cluster must use the same.
func DefaultBudgets() Budgets {
	const minute = 60 * protocols.TicksPerSecond
	return Budgets{Client: 8 << 20, Own: 32 << 20, Member: 64 << 20, Patience: minute / 2, Refill: 24 * 60 * minute}
}

func (b Budgets) buckets() (member, key pool.Bucket) {
	refill := cmp.Or(b.Refill, DefaultBudgets().Refill)
	return pool.Bucket{Size: max(b.Member, 2), Drain: refill}, pool.Bucket{Size: max(b.Client, 1), Drain: 1 + refill/24}
}

const (
	// linger is how long a request may stay below its threshold before a server
	// that was not asked endorses it too.
	linger protocols.Tick = protocols.TicksPerSecond / 2
	// lingerChecks is how many lingering requests one tick looks at, per queue.
	lingerChecks = 256

	// reserveTime is how long an endorsement stays in reserve while too few batches name its request.
	reserveTime protocols.Tick = 3
	// For each tick that reserves have cost, a server keeps none for suspensionFactor ticks. That bounds the
	// share of the time that a liar can waste by withholding its endorsements.
	suspensionFactor = 20

	// repeatCost is what a member pays for endorsing a request again. Only one that has lost its disk has
	// cause to, and each time takes room on every disk.
	repeatCost = 256
	// secondedPatience is how long a server waits to learn that a seconded request costs nothing, before it charges.
	secondedPatience protocols.Tick = 2 * protocols.TicksPerSecond
	// refetchPause is how long a batch that could not be paid for waits before it is looked at again.
	refetchPause protocols.Tick = protocols.TicksPerSecond
	// silence is how long a member goes without reporting its progress before it is taken to be away.
	silence protocols.Tick = protocols.TicksPerSecond

	// maxVotes is the most votes in one frame.
	maxVotes      = 1024
	fieldsPerVote = 6
	// maxWanted is the most batches, and the most requests, that one Want names.
	maxWanted = 256
	// A Supply is full at supplyBytes, or at supplyRecords, each of which takes decodedRecord bytes of memory.
	supplyBytes   = 1 << 20
	supplyRecords = 32 << 10
	decodedRecord = 40
	// serveAllowance is how many bytes of resends and supplies one member gets
	// each tick. A member that asks for more waits.
	serveAllowance = 4 << 20
	// lookupCost is what one look-up in storage counts against that allowance.
	lookupCost = 1 << 10

	// fetchDelay is how long a request that a batch names is given to arrive from
	// its client, before it is fetched for the sake of an echo.
	fetchDelay protocols.Tick = 2
	// fetchPatience is how long one member has to supply a thing before another
	// is asked as well. Writes can stall that long when a member fails.
	fetchPatience protocols.Tick = 3
	// fetchTimeout is how long nothing may arrive from a member before its Want counts as lost. It doubles with
	// each that is, up to maxDoublings times, so that a long link gets its answer through in the end.
	fetchTimeout protocols.Tick = 2 * protocols.TicksPerSecond
	maxDoublings                = 5
	// fetchPenalty is how long a member that failed to supply is passed over, if
	// another can be asked.
	fetchPenalty protocols.Tick = 5 * protocols.TicksPerSecond
)
