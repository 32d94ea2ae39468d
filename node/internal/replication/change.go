package replication

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// ChangeLinks describes the stream on which members decide on a change. A member of release cea8ec8 has none.
func ChangeLinks() links.Spec {
	c := replica.Change
	channel := links.Channel{Protocol: protocol.ID(c.Protocol()), MaxFrame: c.MaxFrame(), Outbox: 4 * c.MaxFrame()}
	return links.Spec{Quiet: true, Channels: []links.Channel{channel}}
}

type changeListener struct{ *Service }

func (l changeListener) Connected(member identity.Member) { l.loop.Connected(member) }

func (l changeListener) Receive(in links.Incoming) error {
	in.Channel = int(replica.Change)
	return l.Service.Receive(in)
}

// changeState is how a change of members stands, as of the last sync.
type changeState struct {
	hold   replica.Hold
	offers replica.Offers
}

// Hold returns the replica's, as of its last sync.
func (s *Service) Hold() replica.Hold { return s.rules.change.Load().hold }

// Offers returns the replica's, as of its last sync.
func (s *Service) Offers() replica.Offers { return s.rules.change.Load().offers }

// Obey answers whoever applies a plan.
func (s *Service) Obey(order replica.ChangeOrder) *pb.Reply {
	ctx, cancel := context.WithTimeout(s.config.Tasks.Context(), readTimeout)
	defer cancel()
	replies := make(chan *pb.Reply, 1)
	_ = s.loop.Do(ctx, func() { s.rules.Obey(order, func(reply *pb.Reply) { replies <- reply }) })
	select {
	case reply := <-replies:
		return reply
	case <-ctx.Done():
		return protocols.Refuse(protocols.NotYet, "it is stopping, or waiting for its disk").Reply()
	}
}

// publishChange comes after the sync, and before any signature of a cut leaves.
func (r *rules) publishChange() {
	if next := r.Successor(); next != nil {
		if err := r.config.Follow(next); err != nil {
			r.config.Tasks.Stop(err)
		}
	}
	was := r.change.Load()
	hold := r.Hold()
	if was != nil && was.hold == hold && slices.Equal(was.offers, r.Offers()) {
		return
	}
	r.change.Store(&changeState{hold, r.Offers()})
	if r.orderer != nil {
		r.orderer.Wake()
	}
	switch name := r.config.Me.Name(); {
	case was != nil && was.hold.Attempt == hold.Attempt:
	case hold.Attempt != 0:
		log.Infof("%s: writes pause for a change of members", name)
	case was != nil:
		log.Warnf("%s: the change of members was called off, and writes go on", name)
	}
}

// sendChanges sends the frames that are about a change, and returns the rest.
func (r *rules) sendChanges(frames []replica.Frame) []replica.Frame {
	return slices.DeleteFunc(frames, func(f replica.Frame) bool {
		if f.Channel == replica.Change {
			r.config.ChangeNetwork.Send(links.Frame{To: f.To, Data: f.Data})
		}
		return f.Channel == replica.Change
	})
}
