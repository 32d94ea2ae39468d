package replica

import "github.com/bdso-project/bdso/protocols"

// Budgets bound, in bytes, what has not reached its threshold. Each request counts for
// its [protocols.Request.Cost].
type Budgets struct {
	// Client is what this server endorses for one key before it says "overloaded".
	Client int
	// Own is what this server endorses for all keys together.
	Own int
	// Member is what this server holds for one member before that member's
	// batches get no echo. It is above Own, so a correct member never reaches it
	// for long.
	Member int
	// Patience is how long a request stays on the budgets before it can be written off.
	Patience protocols.Tick
}

// DefaultBudgets returns the budgets that servers run with. All servers of a
// cluster must use the same.
func DefaultBudgets() Budgets {
	return Budgets{Client: 8 << 20, Own: 32 << 20, Member: 64 << 20, Patience: 60 * protocols.TicksPerSecond}
}

const (
	// linger is how long a request may stay below its threshold before a server
	// that was not asked endorses it too.
	linger protocols.Tick = protocols.TicksPerSecond / 2
	// lingerChecks is how many lingering requests one tick looks at, per queue.
	lingerChecks = 256

	// reserveTime is how long an endorsement stays in reserve while too few batches name its request.
	reserveTime protocols.Tick = 3
	// For each tick that reserves have cost, a server keeps none for waryFactor ticks. That bounds the
	// share of the time that a liar can waste by withholding its endorsements.
	waryFactor = 20

	// recentSettled is how many settled requests stay in memory, at the least.
	recentSettled = 4096

	// groupSize is how many pending requests are saved under one key.
	groupSize = 64

	// bookLife is how long a ledger's book stays in memory after its last use.
	bookLife protocols.Tick = 5 * protocols.TicksPerSecond

	// maxRepeats is how many endorsements a member may repeat before its batches
	// get no echo, and repeatsForgiven how many are forgiven each minute. Only a member
	// that lost its disk has cause to repeat any, and each takes room on every disk.
	maxRepeats      = 16 << 10
	repeatsForgiven = 16

	// maxVotes is the most votes in one frame.
	maxVotes      = 1024
	fieldsPerVote = 6
	// maxWanted is the most batches, and the most requests, that one Want names.
	maxWanted = 256
	// supplyBytes is the size at which a Supply is full.
	supplyBytes = 1 << 20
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
	// fetchTimeout is when a Want counts as lost. It doubles with each that is, up to
	// maxDoublings times, so that a slow link gets its answer through in the end.
	fetchTimeout protocols.Tick = 2 * protocols.TicksPerSecond
	maxDoublings                = 5
	// fetchPenalty is how long a member that failed to supply is passed over, if
	// another can be asked.
	fetchPenalty protocols.Tick = 5 * protocols.TicksPerSecond
)
