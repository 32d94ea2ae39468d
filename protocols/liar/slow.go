package liar

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A staller votes at once and claims to be far ahead, so that others ask it for
// things. Those it supplies late or never.
type staller struct {
	*honest
	now  protocols.Tick
	held []heldFrame
}

type heldFrame struct {
	replica.Frame
	until protocols.Tick
}

func (s *staller) Send(frames []replica.Frame) []replica.Frame {
	var out []replica.Frame
	for _, f := range frames {
		switch f.Channel {
		case replica.Progress:
			progress := decode(f.Data, &pb.Progress{})
			for _, slot := range progress.GetDelivered() {
				slot.Number += uint64(s.rng.IntN(2)) * 1000
			}
			f.Data = pb.Marshal(progress)
			out = append(out, f)
		case replica.Send, replica.Supply:
			if s.rng.IntN(2) == 0 {
				s.held = append(s.held, heldFrame{f, s.now + protocols.Tick(s.rng.IntN(protocols.TicksPerSecond))})
			}
		default:
			out = append(out, f)
		}
	}
	return out
}

func (s *staller) Tick() (due []replica.Frame, _ []protocols.VerifiedRequest) {
	s.now++
	for len(s.held) > 0 && s.held[0].until <= s.now {
		due = append(due, s.held[0].Frame)
		s.held = s.held[1:]
	}
	return due, nil
}

func (s *staller) Reply(q *pb.Query, reply *pb.Reply) *pb.Reply {
	switch {
	case q.GetProbe() != nil:
		return heldReply(q.GetProbe(), 1)
	case (q.GetFetch() != nil || q.GetEntries() != nil) && s.rng.IntN(2) == 0:
		return nil
	}
	return reply
}

func (*staller) Drips() bool { return true }
