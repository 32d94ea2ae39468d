package ordered

import (
	"time"

	"github.com/bdso-project/bdso/node/internal/pace"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// loop is the state that belongs to the one goroutine that runs the rules.
type loop struct {
	orderer *replica.Orderer
	// waiters has the calls that await each request's outcome.
	waiters map[protocols.Digest][]func(*pb.Reply)
	// unsynced has the replies that await the end of the turn.
	unsynced []heldReply
	// spare is the next queue of inputs.
	spare []input
}

type heldReply struct {
	to    func(*pb.Reply)
	reply *pb.Reply
}

// run takes turns until the service stops. Each takes all the input that is waiting, saves with one
// sync at most, and then sends.
func (s *Service) run() {
	ticker := time.NewTicker(time.Second / protocols.TicksPerSecond)
	defer ticker.Stop()
	for {
		ticked := false
		select {
		case <-s.wake:
		case <-ticker.C:
			ticked = true
		case <-s.ctx.Done():
			return
		}
		pace.Gather(len(s.loop.waiters))
		if s.Recovery != nil {
			if recovery := s.Recovery(); recovery.Informed {
				s.loop.orderer.SetLife(recovery.Life)
			}
		}
		s.takeInputs()
		if ticked {
			s.loop.orderer.Tick()
		}
		if err := s.finishTurn(); err != nil {
			s.Fail(err)
			return
		}
	}
}

func (s *Service) takeInputs() {
	s.mu.Lock()
	inputs := s.inputs
	s.inputs = s.loop.spare
	connected := s.connected
	s.connected = 0
	s.mu.Unlock()
	for _, in := range inputs {
		if in.request != nil {
			s.queued.Return(in.request.Author, in.request.Cost())
			s.loop.submit(in.request, in.reply)
		} else {
			s.inboxes[in.from].Release(costOf(in.message))
			s.loop.orderer.Step(in.from, in.message)
		}
	}
	for member := range connected.Members() {
		s.loop.orderer.Connected(member)
	}
	clear(inputs)
	s.loop.spare = inputs[:0]
}

func (l *loop) submit(request *protocols.Request, to func(*pb.Reply)) {
	reply := protocols.Accepted()
	if len(l.waiters[request.Digest]) >= maxWaiters {
		reply = protocols.Refuse(protocols.Overloaded, "too many calls are waiting for this request").Reply()
	} else if outcome := l.orderer.Submit(request); outcome != nil {
		reply = outcome.Reply()
	} else {
		l.waiters[request.Digest] = append(l.waiters[request.Digest], to)
	}
	l.unsynced = append(l.unsynced, heldReply{to, reply})
}

func (s *Service) finishTurn() error {
	out, err := s.loop.orderer.Flush()
	if err != nil {
		return err
	}
	if s.Store.Dirty() {
		if err := s.Store.Commit(); err != nil {
			return err
		}
	}
	// Only from here on may anything leave the server.
	s.publishHealth()
	for _, f := range out.Frames {
		if channel := Channel(f.Channel); channel != SmartBFT {
			s.Send(f.To, channel, f.Data)
		} else if s.SendSmartBFT != nil {
			s.SendSmartBFT(f.To, f.Data)
		}
	}
	for _, held := range s.loop.unsynced {
		held.to(held.reply)
	}
	clear(s.loop.unsynced)
	s.loop.unsynced = s.loop.unsynced[:0]
	for _, settled := range out.Settled {
		for _, to := range s.loop.waiters[settled.Request] {
			to(settled.Reply())
		}
		delete(s.loop.waiters, settled.Request)
	}
	if out.Decided > 0 {
		s.Applied(out.Appended)
	}
	return nil
}
