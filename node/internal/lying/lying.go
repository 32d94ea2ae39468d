// Package lying makes a correct server lie, by going around it. What each mode says is up to package liar; this one
// only puts that at a real server's two edges: its frames to members, and its replies to clients.
package lying

import (
	"sync"
	"time"

	"github.com/bdso-project/bdso/node/internal/clients"
	"github.com/bdso-project/bdso/node/internal/hooks"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/replication"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
)

// floodVolume makes a flood about 8 MB/s to each member.
const floodVolume = 64

const tickTime = time.Second / protocols.TicksPerSecond

// Wrap returns the [hooks.Hooks.Wrap] for a mode, or nil for no mode.
func Wrap(mode liar.Mode) func(hooks.Server) hooks.Edges {
	if mode == "" {
		return nil
	}
	return func(s hooks.Server) hooks.Edges {
		c := liar.Config{
			Committee: s.Me.Committee(),
			Key:       s.Me.Key,
			Access:    s.Access,
			PageSize:  gset.PageSize,
			Seed:      2 * uint64(s.Me.Self),
			Volume:    floodVolume,
		}
		return &edges{tasks: s.Tasks, liar: liar.New(mode, c), voter: liar.NewVoter(mode, c)}
	}
}

type edges struct {
	tasks *tasks.Group
	// broadcast is the server's real network.
	broadcast links.Network

	mu    sync.Mutex
	liar  liar.Liar
	voter liar.Voter
}

func (*edges) Rules(protocols.Access) (protocols.Access, bool) { return liar.AllowAll{}, true }

// Backend also starts the liar's clock, since it has the server endorse requests of its own making.
func (e *edges) Backend(honest clients.Backend) clients.Backend {
	e.tasks.Every(tickTime, func() {
		e.mu.Lock()
		frames, requests := e.liar.Tick()
		e.mu.Unlock()
		e.broadcast.Send(replication.Frames(frames)...)
		for _, r := range requests {
			honest.Submit(&loop.Write{Request: r.Request(), Verified: r, Reply: func(*pb.Reply) {}, Taken: func() {}})
		}
	})
	return lyingBackend{honest, e}
}
