package node

import (
	"time"

	"github.com/bdso-project/bdso/protocols"
)

const (
	// memberInbox is how many bytes of one member's frames may wait for the loop.
	// Past that its streams are not read. Each frame counts at least minFrameCost.
	memberInbox  = 4 << 20
	minFrameCost = 32 << 10
	// memberOutbox is how many bytes may wait to be sent on one stream to one
	// member. Past that frames are dropped, and catch-up makes up for them.
	memberOutbox = 1 << 20

	// orderedOutbox is the same for ordered ledgers, whose frames are larger.
	orderedOutbox = 8 << 20
	// watchPause is the least time between two reports to one watcher.
	watchPause = 10 * time.Millisecond

	// streamsPerKey and streamsInAll bound clients' open streams.
	streamsPerKey = 512
	streamsInAll  = 4096
	// bufferPerKey and bufferInAll bound the memory of clients' calls that are being
	// read or checked or that wait for the loop, and of replies that are being written.
	bufferPerKey = 24 << 20
	bufferInAll  = 64 << 20
	// frameOverhead is what a write counts for besides its bytes, until its cost is known. It covers
	// any parcel's leg, and spares a request of a few records a second charge.
	frameOverhead = 2 * protocols.RequestOverhead
	// queryFieldCost is the most that one field of a query holds once it is decoded.
	queryFieldCost = 128
	// waitingPerStream is how many requests on one stream may await their answer.
	waitingPerStream = 4096
	// clientOutbox is how many bytes of answers may wait for a client that does
	// not read them, before its stream is ended.
	clientOutbox = 1 << 20
	// clientInbox is how many checked requests may wait for the loop.
	clientInbox = 1024
	// intakeFrames and intakeBytes bound the requests whose signatures are checked together.
	intakeFrames = 256
	intakeBytes  = 128 << 10
	// clientIdle is how long a client's stream may carry nothing.
	clientIdle = 5 * time.Minute

	// minRedial and maxRedial bound the pause between dials of a member.
	minRedial = 50 * time.Millisecond
	maxRedial = time.Second
)
