package node

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// lies puts a liar between a test server and the network. On a real server it is
// nil, and every method changes nothing.
type lies struct {
	mu    sync.Mutex
	liar  liar.Liar
	voter liar.Voter
}

const (
	// floodVolume makes a flood about 8 MB/s to each member.
	floodVolume = 64
	// A dripped reply leaves dripBytes every dripPause.
	dripBytes = 64
	dripPause = 40 * time.Millisecond
)

func newLies(n *Node, mode liar.Mode) *lies {
	if mode == "" {
		return nil
	}
	c := liar.Config{
		Committee: n.committee, Key: n.key, Access: n.access, PageSize: gset.PageSize, Seed: 2 * uint64(n.self), Volume: floodVolume,
	}
	return &lies{liar: liar.New(mode, c), voter: liar.NewVoter(mode, c)}
}

func (l *lies) rules(honest protocols.Access) protocols.Access {
	if l == nil {
		return honest
	}
	return liar.AllowAll{}
}

func (l *lies) send(frames []replica.Frame) []replica.Frame {
	if l == nil {
		return frames
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.liar.Send(frames)
}

func (l *lies) hear(from identity.Member, channel replica.Channel, data []byte) []replica.Frame {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.liar.Hear(from, channel, data)
}

func (l *lies) tick(loop *loop) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	frames, requests := l.liar.Tick()
	loop.send(frames)
	for _, request := range requests {
		loop.replica.Submit(request)
	}
	if loop.ordering != nil {
		loop.ordering.send(l.voter.Tick())
	}
}

// receive reports whether a client's request goes on to the server.
func (l *lies) receive(c call) bool {
	if l == nil {
		return true
	}
	l.mu.Lock()
	claimStored, pass := l.liar.Receive()
	l.mu.Unlock()
	if claimStored {
		c.reply(protocols.Outcome{}.Reply())
	}
	return pass
}

func (l *lies) reply(query *pb.Query, reply *pb.Reply) *pb.Reply {
	if l == nil {
		return reply
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.liar.Reply(query, reply)
}

func (l *lies) sender(s *transport.Stream) func(frames ...[]byte) error {
	if l == nil || !l.liar.Drips() {
		return s.Send
	}
	return func(frames ...[]byte) error {
		for _, frame := range frames {
			for drop := range slices.Chunk(append(binary.AppendUvarint(nil, uint64(len(frame))), frame...), dripBytes) {
				time.Sleep(dripPause)
				_ = s.SetWriteDeadline(time.Now().Add(transport.FrameTimeout))
				if _, err := s.Write(drop); err != nil {
					return err
				}
			}
		}
		return nil
	}
}

// vote returns what to send in place of a frame about the ordered ledgers.
func (l *lies) vote(frame replica.OrderFrame) []replica.OrderFrame {
	if l == nil {
		return []replica.OrderFrame{frame}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.voter.Send(frame)
}

func (l *lies) hearVote(from identity.Member, frame []byte) []replica.OrderFrame {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.voter.Hear(from, frame)
}
