package order

import "github.com/bdso-project/bdso/protocols"

const second protocols.Tick = protocols.TicksPerSecond

// Bounds on what travels.
const (
	// maxValueBytes counts a value's requests and their admissions.
	maxValueBytes    = 2 << 20
	maxValueRequests = 2000
	// maxValueRecords bounds what a value takes once decoded: an empty record is one byte on the wire.
	maxValueRecords = 64 << 10
	maxMetadata     = 1 << 10
	// maxAdmitted is the most requests under one admission.
	maxAdmitted = 256
	// maxPulled, pulledBytes and maxValueRecords end an answer to a pull.
	maxPulled   = 256
	pulledBytes = 1 << 20

	// MaxFrame is the largest frame: an answer to a pull that was nearly full before its last decision.
	MaxFrame = 4 << 20
)

// Room bounds the requests that wait to be ordered. Each counts for its [protocols.Request.Cost].
type Room struct{ PerKey, InAll int }

var defaultRoom = Room{PerKey: 8 << 20, InAll: 64 << 20}

// Bounds on what is held.
const (
	// maxHeldAdmitted is how many requests one member's admissions may name at a time. Those that
	// ready requests keep may name as many again.
	maxHeldAdmitted = 64 << 10
	// maxEarly and maxEarlyCost bound one member's messages about later heights.
	maxEarly     = 256
	maxEarlyCost = 16 << 20
	// maxAttempts is how many different requests a retry token is remembered for, of those that
	// begin with the same record.
	maxAttempts = 16

	// requestLife is how long a request waits before its callers are told to send it again.
	requestLife = 30 * second
	// stuckAfter is how long a request may lack its admissions before any other may take its room.
	stuckAfter = second
	// recentRequests is how far back a full pool looks for a key that has too much.
	recentRequests = 1024
	// A request that lacks admissions is admitted again after a pause that doubles between these.
	minReadmit = second / 2
	maxReadmit = 4 * second
	// admissionLife is how long an admission waits for its request.
	admissionLife = 2 * maxReadmit
)

// Timing.
const (
	// overdueAfter is how long requests wait on a leader before they are sent to every member.
	overdueAfter = second / 5
	// They are sent again after a pause that doubles between these.
	minResend = second / 2
	maxResend = 4 * second
	// leaderGrace is how long overdue requests are given to reach the leader.
	leaderGrace = second

	reportPeriod = second / 4
	// pullAfter is how long a server that is behind waits for the votes that are on their way.
	pullAfter protocols.Tick = 3
	// farBehind is the gap, in heights, that it does not try to close by voting.
	farBehind = 32
	// pullGrace is how much longer than another a member may take to answer, before the other is asked too.
	pullGrace = second / 2
	// A pull counts as lost after a time that doubles between these.
	minPullTimeout = second
	maxPullTimeout = 60 * second

	// silentAfter, behindAfter and stalledAfter are how long each kind of trouble lasts before it is reported.
	// The last two grow by what each of the f faulty servers can cost in turn.
	silentAfter  = 3 * second
	behindAfter  = 2 * second
	stalledAfter = 4 * second
	failedRound  = second
)
