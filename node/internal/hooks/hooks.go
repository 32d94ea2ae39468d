// Package hooks lets local test clusters, and nothing outside this module, wrap a server's edges or give it a disk
// that fails.
package hooks

import (
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bdso-project/bdso/node/internal/clients"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/protocols"
)

// Hooks changes how a server behaves. The zero value changes nothing.
type Hooks struct {
	// Wrap returns what goes around a server, at each start.
	Wrap func(Server) Edges
	// Disk replaces the file system of the stores.
	Disk vfs.FS
}

// A Server is what a wrapper may know of the one that it goes around.
type Server struct {
	Me     membership.Membership
	Access protocols.Access
	Tasks  *tasks.Group
}

// Edges are where a server meets the world. Each method is called at most once, before the server starts, and
// returns what the server is to use in place of its argument.
type Edges interface {
	// Rules also says whether the server endorses appends that conflict.
	Rules(protocols.Access) (_ protocols.Access, reckless bool)

	// Broadcast and Voting carry frames between members.
	Broadcast(links.Network) links.Network
	Voting(links.Network) links.Network

	// Backend makes the replies to clients, and ClientHost has the streams on which they leave.
	Backend(clients.Backend) clients.Backend
	ClientHost(host.Host) host.Host
}

// Edges returns what goes around a server.
func (h *Hooks) Edges(s Server) Edges {
	if h.Wrap == nil {
		return bare{}
	}
	return h.Wrap(s)
}

// bare changes nothing.
type bare struct{}

func (bare) Rules(a protocols.Access) (protocols.Access, bool) { return a, false }
func (bare) Broadcast(n links.Network) links.Network           { return n }
func (bare) Voting(n links.Network) links.Network              { return n }
func (bare) Backend(b clients.Backend) clients.Backend         { return b }
func (bare) ClientHost(h host.Host) host.Host                  { return h }
