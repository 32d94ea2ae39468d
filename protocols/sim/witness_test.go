package sim

import (
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// catchUpTime is how long a server tries to catch up for one query.
const catchUpTime = 3 * time.Second

var epoch = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)

func (w *world) trueTime() time.Time { return epoch.Add(w.now) }

// giveClocks takes effect when a server next starts. A liar's is wrong by an hour.
func (c *cluster) giveClocks() {
	for _, s := range c.servers {
		skew := pick(c.world, -time.Hour, time.Hour)
		s.clock = func() time.Time {
			if s.liar != nil {
				return c.trueTime().Add(skew)
			}
			return c.trueTime()
		}
	}
}

// withOthers is an exchange that leaves one member out.
type withOthers struct {
	protocols.Exchange
	self identity.Member
}

func (e withOthers) Ask(to identity.Member) []byte {
	if to == e.self {
		return nil
	}
	return e.Exchange.Ask(to)
}

// catchUp passes the reader on once the server has done what the query needs first, as the real backend does.
func (s *server) catchUp(reader replica.Reader, query *pb.Query, then func(replica.Reader)) {
	if !reader.MustCatchUp(query) || s.recovery.Recovering && s.liar == nil {
		then(reader)
		return
	}
	reader.Noted = protocols.TimeOf(s.clock())
	if s.liar != nil {
		then(reader)
		return
	}
	life := s.life
	deadline := s.now + catchUpTime
	(&round{
		client:    client{s.cluster, s.key},
		exchange:  withOthers{gset.NewCatchUp(s.committee, query.GetMark() != nil, s.point), s.id},
		deliver:   s.askPeer,
		abandoned: func() bool { return s.life != life || s.now > deadline },
		then:      func(*protocols.Refusal) { then(reader) },
	}).run(len(s.servers))
}

// askPeer asks for a status. A liar often says that it has nothing, so that the asker need not wait.
func (s *server) askPeer(peer *server, frame []byte, respond func(*pb.Reply)) {
	switch {
	case s.cut[s.id].Has(peer.id) || s.cut[peer.id].Has(s.id):
	case peer.liar != nil && s.chance(0.7):
		respond(&pb.Reply{Of: &pb.Reply_Status{Status: &pb.Status{}}})
	default:
		peer.read(s.key.Public(), frame, respond)
	}
}

func (s *server) point() gset.Point {
	return gset.Point{Cut: replica.CutOf(s.disk.synced, s.committee), Height: s.orderer.height()}
}

// lookUp answers a query from the store that it is for.
func (s *server) lookUp(reader replica.Reader, query *pb.Query) *pb.Reply {
	storage := s.disk.synced
	if query.GetOrdered() {
		storage = s.orderer.disk.synced
	}
	if s.runs != replicasOnly {
		reader.Ordered = s.orderer.disk.synced
	}
	reply, err := reader.Answer(storage, query)
	s.expect(err == nil, "server %d: %v", s.id, err)
	if status := reply.GetStatus(); status != nil {
		status.Height = s.orderer.height()
	}
	return reply
}
