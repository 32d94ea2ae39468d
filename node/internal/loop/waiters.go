package loop

import (
	"cmp"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

const (
	// waitingPerStream is how many writes of one stream may await their answer.
	waitingPerStream = 4096
	// waitingPerRequest is the same for writes of one request that have no stream.
	waitingPerRequest = 2 * identity.MaxMembers
)

// A Write is one call in which a client submits a request.
type Write struct {
	Request *protocols.Request
	// Verified is the request too, unless that is a leg of a deal, which its party has not signed.
	Verified protocols.VerifiedRequest
	Flags    transport.WriteFlags
	// Stream may be nil. Its writes all go to one loop.
	Stream *Stream
	// Reply gets the outcome, or "accepted" and later the outcome. It must not wait.
	Reply func(*pb.Reply)
	// Accepted, if the rules set it, is sent in place of the plain "accepted".
	Accepted *pb.Reply
	// Taken is called once, when the write is no longer queued.
	Taken func()
}

// A Stream stands for a client's stream of writes. The zero value is a new one.
type Stream struct {
	requests map[protocols.Digest]struct{}
	waiting  int
}

// waiters holds the writes that await their request's outcome, and the replies that await the next sync.
type waiters struct {
	byRequest map[protocols.Digest][]waiter
	unsynced  []heldReply
	// urgent says that some client is waiting for one of those replies.
	urgent bool
	// recent counts the writes of the last few ticks.
	recent int
}

// A waiter is what is kept of a write. It does not hold on to the request.
type waiter struct {
	stream *Stream
	reply  func(*pb.Reply)
}

type heldReply struct {
	to    func(*pb.Reply)
	reply *pb.Reply
}

func newWaiters() waiters { return waiters{byRequest: map[protocols.Digest][]waiter{}} }

// backlog returns how many requests are under way. Those that are stuck do not count.
func (ws *waiters) backlog() int { return min(len(ws.byRequest), ws.recent) }

func (ws *waiters) tick() { ws.recent = ws.recent * 3 / 4 }

// refusalOf returns an outcome if there is no room for a write to wait.
func (ws *waiters) refusalOf(w *Write) *protocols.Outcome {
	var reason string
	switch {
	case w.Stream != nil && w.Stream.waiting >= waitingPerStream:
		reason = "too many requests are waiting on this stream"
	case w.Stream == nil && len(ws.byRequest[w.Request.Digest]) >= waitingPerRequest:
		reason = "too many calls are waiting for this request"
	default:
		return nil
	}
	return &protocols.Outcome{Refusal: protocols.Refuse(protocols.Overloaded, reason)}
}

// accept makes a write wait for its outcome.
func (ws *waiters) accept(w *Write) {
	request := w.Request.Digest
	ws.byRequest[request] = append(ws.byRequest[request], waiter{w.Stream, w.Reply})
	if s := w.Stream; s != nil {
		if s.requests == nil {
			s.requests = map[protocols.Digest]struct{}{}
		}
		s.requests[request] = struct{}{}
		s.waiting++
	}
	ws.recent++
	ws.unsynced = append(ws.unsynced, heldReply{w.Reply, cmp.Or(w.Accepted, protocols.Accepted())})
	if w.Flags&transport.Patient == 0 {
		ws.urgent = true
	}
}

// answer holds a final reply until the sync.
func (ws *waiters) answer(to func(*pb.Reply), outcome protocols.Outcome) {
	ws.unsynced = append(ws.unsynced, heldReply{to, outcome.Reply()})
	ws.urgent = true
}

func (ws *waiters) settle(s replica.Settlement) {
	for _, w := range ws.byRequest[s.Request] {
		if w.stream != nil {
			delete(w.stream.requests, s.Request)
			w.stream.waiting--
		}
		ws.answer(w.reply, s.Outcome)
	}
	delete(ws.byRequest, s.Request)
}

func (ws *waiters) forget(ended *Stream) {
	for request := range ended.requests {
		rest := slices.DeleteFunc(ws.byRequest[request], func(w waiter) bool { return w.stream == ended })
		if len(rest) == 0 {
			delete(ws.byRequest, request)
		} else {
			ws.byRequest[request] = rest
		}
	}
}

// release sends the replies whose grounds are now synced.
func (ws *waiters) release() {
	for _, held := range ws.unsynced {
		held.to(held.reply)
	}
	clear(ws.unsynced)
	ws.unsynced = ws.unsynced[:0]
	ws.urgent = false
}
