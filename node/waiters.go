package node

import (
	"slices"
	"time"

	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A call is one request on one client's stream.
type call struct {
	writer  *writer
	number  uint64
	manner  transport.Manner
	arrived time.Time
}

// waiters holds the calls that await their request's settlement, and the replies
// that await the next sync. It belongs to the loop.
type waiters struct {
	byRequest map[protocols.Digest][]call
	unsynced  []heldReply
	// urgent says that some client is waiting for one of those.
	urgent bool
	// lately counts the calls of the last few ticks.
	lately int
}

type heldReply struct {
	call  call
	reply *pb.Reply
}

func newWaiters() waiters { return waiters{byRequest: map[protocols.Digest][]call{}} }

// backlog returns how many requests are under way. Those that are stuck do not count.
func (w *waiters) backlog() int { return min(len(w.byRequest), w.lately) }

func (w *waiters) tick() { w.lately = w.lately * 3 / 4 }

// answer gives a call its final reply.
func (w *waiters) answer(c call, outcome protocols.Outcome) {
	w.unsynced, w.urgent = append(w.unsynced, heldReply{c, outcome.Reply()}), true
}

func (w *waiters) wait(c call, request protocols.Digest) {
	w.byRequest[request] = append(w.byRequest[request], c)
	c.writer.requests[request] = struct{}{}
	c.writer.waiting++
	w.lately++
	w.unsynced, w.urgent = append(w.unsynced, heldReply{c, protocols.Accepted()}), w.urgent || c.manner&transport.Patient == 0
}

func (w *waiters) settle(s replica.Settlement) {
	for _, c := range w.byRequest[s.Request] {
		delete(c.writer.requests, s.Request)
		c.writer.waiting--
		w.answer(c, s.Outcome)
	}
	delete(w.byRequest, s.Request)
}

// forget drops the calls of a stream that has ended. Their requests go on.
func (w *waiters) forget(ended *writer) {
	for request := range ended.requests {
		rest := slices.DeleteFunc(w.byRequest[request], func(c call) bool { return c.writer == ended })
		if w.byRequest[request] = rest; len(rest) == 0 {
			delete(w.byRequest, request)
		}
	}
}

// release sends the replies whose grounds are now synced.
func (w *waiters) release() {
	for _, held := range w.unsynced {
		held.call.reply(held.reply)
	}
	clear(w.unsynced)
	w.unsynced, w.urgent = w.unsynced[:0], false
}
