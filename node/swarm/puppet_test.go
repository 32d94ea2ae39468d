package swarm

import (
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A puppet is a member's key on a real host, which says only what a test has it say.
type puppet struct {
	*fixture
	signer *identity.Key
	member identity.Member
	host   host.Host
}

// puppet takes a server's place. It passes each echo for its own slots to onEcho.
func (f *fixture) puppet(name string, onEcho func(protocols.Digest)) *puppet {
	p := &puppet{fixture: f, signer: f.key(name)}
	p.member, _ = f.cluster.Committee().Member(p.signer.Public())
	var err error
	p.host, err = transport.NewHost(p.signer, f.cluster)
	check(f.t, err)
	f.t.Cleanup(func() { _ = p.host.Close() })
	for channel := range replica.Channels {
		p.host.SetStreamHandler(protocol.ID(channel.Protocol()), func(raw network.Stream) {
			s := transport.Frame(raw)
			defer s.Abort()
			if _, refusal := s.ReadHello(f.cluster.Committee()); refusal == nil && s.Welcome() == nil {
				p.listen(s, channel, onEcho)
			}
		})
	}
	check(f.t, transport.Listen(p.host, f.cluster.Server(p.member).Addresses))
	return p
}

func (p *puppet) listen(s *transport.Stream, channel replica.Channel, onEcho func(protocols.Digest)) {
	for {
		frame, err := s.Receive(channel.MaxFrame(), patience)
		if err != nil || channel == replica.Progress && s.Send(nil) != nil {
			return
		}
		var votes pb.Votes
		if channel == replica.Echo && pb.Unmarshal(frame, &votes, len(frame)) == nil {
			for _, v := range votes.GetVotes() {
				if v.GetSlot().GetMember() == uint32(p.member) {
					onEcho(protocols.Digest(v.GetDigest()))
				}
			}
		}
	}
}

func (p *puppet) say(to string, channel replica.Channel, frames ...[]byte) {
	p.t.Helper()
	var s *transport.Stream
	eventually(p.t, "a stream to "+to, func() (opened bool) {
		s, _ = transport.Open(p.t.Context(), p.host, p.key(to).Public().PeerID(), protocol.ID(channel.Protocol()),
			transport.MemberHello(p.cluster.ID(), 0, 0))
		return s != nil
	})
	check(p.t, s.Send(frames...))
}

func (p *puppet) batch(number uint64, request *protocols.Request) *brb.Batch {
	return brb.SignBatch(p.signer, p.cluster.ID(), brb.Origin{Member: p.member}.At(number),
		[]protocols.Digest{request.Digest}, nil)
}
