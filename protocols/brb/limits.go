package brb

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

const (
	// MaxEndorsements is the most requests that one batch names.
	MaxEndorsements = 1024
	// MaxBatchSize is the largest encoded batch, in bytes.
	MaxBatchSize = MaxEndorsements*protocols.DigestSize + 256
	// Window is how many slots past an origin's progress a server holds votes
	// and batches for. It is also the stride of catch-up.
	Window = 64
	// MaxIncarnations is how many origins one member can ever have. It bounds
	// the state that a liar can make others keep.
	MaxIncarnations = 256
	// MaxProgressFields is the most protobuf fields in an encoded [Progress].
	MaxProgressFields = 4 * identity.MaxMembers * MaxIncarnations

	// echoWindow is how many slots past an origin's progress a server echoes
	// in. An echoed batch is kept for good, delivered or not, so this is small.
	echoWindow = 4
	// maxInFlight is how many of its own batches a server leaves undelivered.
	// Endorsements queue behind them, so batches grow only under load.
	maxInFlight = 2
	// incarnationPause is the least time between a server's first echoes for
	// two incarnations of one member.
	incarnationPause protocols.Tick = 2 * protocols.TicksPerSecond
	// progressPeriod is how often a server tells the others its progress, and
	// so the longest that a lost message goes unnoticed.
	progressPeriod protocols.Tick = protocols.TicksPerSecond / 4
	// recallTime is how long a server tries to fetch what a forgotten batch names.
	recallTime protocols.Tick = 10 * protocols.TicksPerSecond
	// maxNumber keeps arithmetic on a peer's numbers from overflowing.
	maxNumber = 1 << 62
)
