package lying

import (
	"sync"

	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A lyingNetwork rewrites what its server sends, and may answer what it hears.
type lyingNetwork struct {
	honest links.Network
	mu     *sync.Mutex
	// rewrite returns what to send in place of the server's frames, and hear what to send on seeing a member's.
	rewrite func([]links.Frame) []links.Frame
	hear    func(in links.Incoming, data []byte) []links.Frame
}

func (e *edges) Broadcast(honest links.Network) links.Network {
	e.broadcast = honest
	n := lyingNetwork{honest: honest, mu: &e.mu}
	n.rewrite = func(frames []links.Frame) []links.Frame {
		own := make([]replica.Frame, len(frames))
		for i, f := range frames {
			own[i] = replica.Frame{To: f.To, Channel: replica.Channel(f.Channel), Data: f.Data}
		}
		return replication.Frames(e.liar.Send(own))
	}
	n.hear = func(in links.Incoming, data []byte) []links.Frame {
		return replication.Frames(e.liar.Hear(in.From, replica.Channel(in.Channel), data))
	}
	return n
}

func (e *edges) Voting(honest links.Network) links.Network {
	n := lyingNetwork{honest: honest, mu: &e.mu}
	n.rewrite = func(frames []links.Frame) (lies []links.Frame) {
		for _, f := range frames {
			own := replica.OrderFrame{To: f.To, Channel: replica.OrderChannel(f.Channel), Data: f.Data}
			lies = append(lies, votingFrames(e.voter.Send(own))...)
		}
		return lies
	}
	n.hear = func(in links.Incoming, data []byte) []links.Frame { return votingFrames(e.voter.Hear(in.From, data)) }
	e.tasks.Every(tickTime, func() {
		n.say(func() []links.Frame { return votingFrames(e.voter.Tick()) })
	})
	return n
}

func votingFrames(frames []replica.OrderFrame) (out []links.Frame) {
	for _, f := range frames {
		out = append(out, links.Frame{To: f.To, Channel: int(f.Channel), Data: f.Data})
	}
	return out
}

func (n lyingNetwork) say(lies func() []links.Frame) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.honest.Send(lies()...)
}

func (n lyingNetwork) Send(frames ...links.Frame) {
	n.say(func() []links.Frame { return n.rewrite(frames) })
}

func (n lyingNetwork) Listen(l links.Listener) { n.honest.Listen(eavesdropper{l, n}) }

// An eavesdropper shows the liar each frame that its server has taken.
type eavesdropper struct {
	links.Listener
	network lyingNetwork
}

func (e eavesdropper) Receive(in links.Incoming) error {
	var data []byte
	read := in.Read
	in.Read = func() (_ []byte, err error) {
		data, err = read()
		return data, err
	}
	if err := e.Listener.Receive(in); err != nil {
		return err
	}
	e.network.say(func() []links.Frame { return e.network.hear(in, data) })
	return nil
}
