package node

import (
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/semaphore"

	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/replica"
)

// newBroadcast returns the service that carries the replica's frames.
func (l *loop) newBroadcast() *service {
	s := &service{
		heartbeat: func(channel int) bool { return replica.Channel(channel) == replica.Progress },
		connected: func(link *link) {
			l.post(memberEvent{from: link.member})
			l.spawn(func() { l.book.Ask(l.ctx, link.member) }) // It may have moved, or know who has.
		},
		receive: l.receive,
	}
	for c := range replica.Channels {
		s.channels = append(s.channels, channel{protocol.ID(c.Protocol()), c.MaxFrame(), memberOutbox})
	}
	for range l.committee.N() {
		l.inboxes = append(l.inboxes, semaphore.NewWeighted(memberInbox))
	}
	return s
}

// receive passes one frame to the loop. Signatures are checked here, off the loop.
func (l *loop) receive(link *link, s *transport.Stream, channel, size int) error {
	e := memberEvent{from: link.member, cost: int64(max(size, minFrameCost))}
	if err := l.inboxes[e.from].Acquire(l.ctx, e.cost); err != nil {
		return err
	}
	data, err := s.Body(size)
	if err == nil {
		if e.message, err = replica.Decode(l.committee, replica.Channel(channel), data); err != nil {
			link.complain(err)
		}
	}
	if err != nil {
		l.inboxes[e.from].Release(e.cost)
		return err
	}
	if cost := int64(e.message.Cost()); cost > e.cost {
		l.inboxes[e.from].Release(e.cost) // Two streams that each held a part could wait for each other.
		e.cost = cost
		if err := l.inboxes[e.from].Acquire(l.ctx, e.cost); err != nil {
			return err
		}
	}
	if replica.Channel(channel) == replica.Progress {
		l.standing.reportProgress(e.from, e.message.Progress())
	}
	l.send(l.lies.hear(e.from, replica.Channel(channel), data))
	l.post(e)
	return nil
}

func (l *loop) post(e memberEvent) {
	select {
	case l.fromMembers <- e:
	case <-l.ctx.Done():
	}
}

func (l *loop) send(frames []replica.Frame) {
	for _, f := range frames {
		l.broadcast.send(f.To, int(f.Channel), f.Data)
	}
}
