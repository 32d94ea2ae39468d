package transport

import (
	"runtime/debug"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/node/internal/tasks"
)

var log = logging.Logger("bdso/node")

// Handle serves a protocol until the group stops. Whatever a handler does, its stream ends with it.
func Handle(h host.Host, group *tasks.Group, id protocol.ID, serve func(network.Stream)) {
	h.SetStreamHandler(id, func(s network.Stream) {
		defer func() { _ = s.Reset() }()
		defer func() {
			if p := recover(); p != nil {
				log.Errorf("a bug in the handler of %s: %v\n%s", id, p, debug.Stack())
			}
		}()
		group.Run(func() { serve(s) })
	})
}
