package ordered

import (
	"time"

	"github.com/hyperledger/SmartBFT/pkg/types"

	"github.com/bdso-project/bdso/protocols"
)

const (
	// maxProposalRequests and maxProposal bound a proposal: its requests, and the bytes
	// of those and their admissions.
	maxProposalRequests = 2000
	maxProposal         = 2 << 20
	// maxDecision adds room for metadata and signatures.
	maxDecision = maxProposal + 128<<10
	// maxAdmitted is the most requests under one admission.
	maxAdmitted = 256
	// maxHeldAdmitted is how many requests one member's admissions may name at a time.
	maxHeldAdmitted = 64 << 10

	// pendingPerKey and pendingInAll bound the cost of the requests that wait to be ordered.
	// Half of the whole is for deals' legs.
	pendingPerKey = 8 << 20
	pendingInAll  = 64 << 20
	// maxWaiters is how many calls may wait for one request.
	maxWaiters = 2 * 64
	// requestLife is how long a request or an admission waits before it is dropped.
	requestLife = 30 * time.Second

	// overdue is how long a request is ready before it gets a ticket of its own.
	overdue = 300 * time.Millisecond

	// maxPaced and maxPacedBytes bound the consensus messages kept from one member.
	maxPaced      = 256
	maxPacedBytes = 16 << 20
	// They are passed on again after replayPause, which doubles, maxReplays times at most.
	replayPause = 20 * time.Millisecond
	maxReplays  = 4
	// maxResent is how many of its last consensus messages a server sends again to a member
	// that has reconnected: those of one proposal, and one more.
	maxResent = 4

	// logFileSize is the size at which SmartBFT starts a new file of its log.
	logFileSize = 16 << 20
	// logBuffer is what SmartBFT allocates for each entry of its log, before it knows the size.
	logBuffer = 1 << 10

	// heightPeriod is how often a server tells the others its height.
	heightPeriod = 100 * time.Millisecond
	// pullTimeout is how long a member first gets to send decisions. It grows each time that it runs out.
	pullTimeout    = time.Second
	maxPullTimeout = time.Minute
	// maxPulled is the most decisions in one answer.
	maxPulled = 256
	// pullPause is the least time between two answers to one member's pulls.
	pullPause = 10 * time.Millisecond
	// syncPatience is how long SmartBFT's Sync waits while no decision arrives.
	syncPatience = 3 * time.Second
	// tickPeriod drives SmartBFT's heartbeats and view changes.
	tickPeriod   = 50 * time.Millisecond
	restartPause = time.Second
)

// tuning returns SmartBFT's settings. Its defaults suit slow, large blocks.
func tuning(self uint64) types.Configuration {
	return types.Configuration{
		SelfID: self,
		// One ticket is a full batch, so the leader proposes at once: all that is ready by then.
		RequestBatchMaxCount:    1,
		RequestBatchMaxInterval: tickPeriod,
		// The pool holds tickets, not requests; it never fills, so Submit never waits.
		RequestBatchMaxBytes:      ticketSize,
		RequestMaxBytes:           ticketSize,
		RequestPoolSize:           2 * pendingInAll / protocols.RequestOverhead,
		RequestPoolSubmitTimeout:  time.Second,
		IncomingMessageBufferSize: 16,

		RequestForwardTimeout:         time.Second,
		RequestComplainTimeout:        3 * time.Second,
		RequestAutoRemoveTimeout:      2 * requestLife,
		LeaderHeartbeatTimeout:        1500 * time.Millisecond,
		LeaderHeartbeatCount:          10,
		NumOfTicksBehindBeforeSyncing: 10,
		ViewChangeResendInterval:      500 * time.Millisecond,
		ViewChangeTimeout:             3 * time.Second,
		CollectTimeout:                500 * time.Millisecond,
		// A server joins a view change that f+1 have asked for, without waiting for its own timer.
		SpeedUpViewChange: true,
	}
}
