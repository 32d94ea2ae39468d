package clients

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/pace"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A writer is a client's stream of calls whose replies come later, and in any order.
type writer struct {
	server  *Server
	session *Session
	stream  loop.Stream
	outbox  *transport.Outbox
	// cancel ends the stream without waiting for the network.
	cancel   context.CancelFunc
	maxFrame int
	// unanswered counts the calls that have had no final reply.
	unanswered atomic.Int64
	// hurried is the last call whose final reply the client wants at once, whatever its flags said.
	hurried atomic.Uint64

	// calls counts those that have been read, and flags say how the next is to be handled.
	calls uint64
	flags transport.WriteFlags
	// unchecked is the calls that have arrived together, whose signatures are checked together.
	unchecked      []*call
	uncheckedBytes int
	// reassured is when the client was last told that a call is still arriving.
	reassured time.Time
}

// A call is one frame on a writer's stream.
type call struct {
	writer  *writer
	number  uint64
	flags   transport.WriteFlags
	arrived time.Time
	// frame is nil once the call is handed on.
	frame []byte
	// Until the backend takes the call, it counts for cost against the account's buffers.
	account identity.PublicKey
	cost    int
	// isFirm says that it has been accepted firmly.
	isFirm bool
}

func (s *Server) serveWrites(session *Session) {
	s.serveCalls(session, protocols.MaxRequestSize, s.submitRequests)
}

func (s *Server) serveParcels(session *Session) {
	s.serveCalls(session, deal.MaxParcel, s.submitParcels)
}

// serveCalls reads calls until the stream ends. It passes them to submit, which must hand on or refuse each.
func (s *Server) serveCalls(session *Session, maxFrame int, submit func([]*call)) {
	ctx, cancel := context.WithCancel(s.Tasks.Context())
	defer cancel()
	context.AfterFunc(ctx, session.Abort)
	w := &writer{
		server: s, session: session, maxFrame: maxFrame, outbox: transport.NewOutbox(clientOutbox), cancel: cancel,
	}
	s.Tasks.Go(func() {
		defer cancel()
		_ = w.outbox.Pump(ctx, w.gather, session.Send)
	})
	defer s.Backend.Forget(&w.stream)
	session.OnSlowFrame(w.reassure)
	for {
		err := w.readTogether()
		submit(w.unchecked)
		clear(w.unchecked)
		w.unchecked = w.unchecked[:0]
		w.uncheckedBytes = 0
		if err != nil {
			return
		}
		if !session.Buffered() {
			w.gather()
		}
	}
}

// reassure tells the client that its bytes are moving. It cannot see that, as they left it long ago.
func (w *writer) reassure(time.Duration) {
	if time.Since(w.reassured) >= receiptPause {
		w.reassured = time.Now()
		w.outbox.Push(protocols.EncodeReply(transport.StillArriving, protocols.Accepted()))
	}
}

func (w *writer) gather() { pace.Gather(int(w.unanswered.Load())) }

// readTogether reads one frame, and some that have arrived with it.
func (w *writer) readTogether() error {
	for {
		if err := w.readFrame(); err != nil {
			return err
		}
		if !w.session.Buffered() || len(w.unchecked) >= intakeFrames || w.uncheckedBytes >= intakeBytes {
			return nil
		}
	}
}

// readFrame reads the flags for the calls that follow, or else the next call, which it keeps or refuses.
func (w *writer) readFrame() error {
	s := w.session
	size, err := s.next(w.maxFrame)
	if errors.Is(err, transport.ErrTooLarge) {
		w.newCall().reply(invalid(err))
		s.Linger()
	}
	if err != nil {
		return err
	}
	wasUnhurried := w.flags&transport.Unhurried != 0
	isFlags := s.TakeFlags(size, &w.flags)
	if wasUnhurried && w.flags&transport.Unhurried == 0 {
		w.hurry()
	}
	if isFlags {
		return nil
	}
	c := w.newCall()
	if w.server.DiskFull() {
		defer c.reply(protocols.Refuse(protocols.DiskFull, "its disk is full").Reply())
		return s.Skip(size) // First, as a client that has all its answers must not be reassured.
	}
	charged := c.charge(size + frameOverhead)
	if !charged {
		defer c.reply(tooManyBytes())
		return s.Skip(size)
	}
	c.frame, err = s.Body(size)
	if err != nil {
		c.release()
		return err
	}
	w.unchecked = append(w.unchecked, c)
	w.uncheckedBytes += size
	return nil
}

// hurry is for a client that is waiting for "stored" after all.
func (w *writer) hurry() {
	if w.hurried.Swap(w.calls) == w.calls { // So flags alone cannot keep the loop busy.
		return
	}
	for _, c := range w.unchecked {
		c.flags &^= transport.Unhurried
	}
	w.outbox.Hurry()
	w.server.Backend.Hurry()
}

func (w *writer) newCall() *call {
	w.calls++
	w.unanswered.Add(1)
	return &call{writer: w, number: w.calls, flags: w.flags, arrived: time.Now(), account: w.session.account}
}

// submitRequests first charges for what each request will take once it is parsed, which can be forty times its size.
func (s *Server) submitRequests(calls []*call) {
	affordable := make([]*call, 0, len(calls))
	frames := make([][]byte, 0, len(calls))
	for _, c := range calls {
		charged := c.charge(protocols.RequestCost(c.frame))
		if !charged {
			c.refuse(tooManyBytes())
			continue
		}
		affordable = append(affordable, c)
		frames = append(frames, c.frame)
	}
	verified, errs := protocols.VerifyRequests(s.Me.Cluster.ID(), frames)
	for i, c := range affordable {
		if errs[i] != nil {
			c.refuse(invalid(errs[i]))
			continue
		}
		w := c.handOn()
		w.Verified = verified[i]
		w.Request = verified[i].Request()
		s.Backend.Submit(w)
	}
}

func (s *Server) submitParcels(calls []*call) {
	for _, c := range calls {
		parcel := c.frame
		carrier := s.Backend.SubmitParcel(parcel, c.handOn())
		if session := c.writer.session; carrier == session.Caller {
			s.recognise(session)
		}
	}
}

// handOn returns the write for a call, which then no longer keeps its frame in memory.
func (c *call) handOn() *loop.Write {
	c.frame = nil
	return &loop.Write{Flags: c.flags, Stream: &c.writer.stream, Reply: c.reply, Taken: c.release}
}

// charge raises what a call counts for against the quota to at least cost, if there is room.
func (c *call) charge(cost int) bool {
	if cost <= c.cost {
		return true
	}
	hasRoom := c.writer.server.buffers.Take(c.account, cost-c.cost)
	if !hasRoom {
		return false
	}
	c.cost = cost
	return true
}

// release returns all that a call was charged to the quota.
func (c *call) release() { c.writer.server.buffers.Return(c.account, c.cost) }

func (c *call) refuse(reply *pb.Reply) {
	c.reply(reply)
	c.release()
}

// reply queues a reply. It never waits: a client that reads nothing loses its stream.
func (c *call) reply(reply *pb.Reply) {
	w := c.writer
	w.server.Metrics.CountRefusal(reply)
	if reply.GetStored() != nil {
		w.server.Metrics.Latency.Observe(time.Since(c.arrived).Seconds())
	}
	if reply.GetAccepted() == nil {
		w.unanswered.Add(-1)
	}
	if len(reply.GetFirm()) > 0 {
		c.isFirm = true
	}
	wait := c.slackFor(reply)
	queued := w.outbox.PushWithin(protocols.EncodeReply(c.number, reply), wait)
	if !queued {
		w.cancel()
	}
	if c.slackFor(reply) < wait { // The client has hurried it meanwhile.
		w.outbox.Hurry()
	}
}

// slackFor returns how long the client can do without a reply.
func (c *call) slackFor(reply *pb.Reply) time.Duration {
	isUnhurried := c.isFirm && c.flags&transport.Unhurried != 0 && c.number > c.writer.hurried.Load()
	switch {
	case reply.GetAccepted() != nil && c.flags&transport.Patient != 0:
		return patientSlack
	case reply.GetStored() != nil && isUnhurried:
		return unhurriedSlack
	}
	return 0
}
