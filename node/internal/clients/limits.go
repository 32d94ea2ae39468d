package clients

import (
	"time"

	"github.com/bdso-project/bdso/protocols"
)

const (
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
	// clientOutbox is how many bytes of answers may wait for a client that does
	// not read them, before its stream is ended.
	clientOutbox = 1 << 20
	// intakeFrames and intakeBytes bound the requests whose signatures are checked together.
	intakeFrames = 256
	intakeBytes  = 128 << 10
	// patientSlack and unhurriedSlack are how long a reply that the client is not waiting for may wait for another.
	patientSlack   = 50 * time.Millisecond
	unhurriedSlack = time.Second
	// receiptPause is how often a client is told that its call is still arriving.
	receiptPause = 250 * time.Millisecond
	// clientIdle is how long a client's stream may carry nothing.
	clientIdle = 5 * time.Minute
)
