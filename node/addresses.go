package node

import (
	"slices"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/pb"
)

// announcePeriod is how often a server checks its own addresses, and gossips.
const announcePeriod = time.Second

// defaultListen returns where to listen so as to be reached at some addresses: on their ports, on
// every interface. An address on loopback stays there, unless another has the same port.
func defaultListen(public []multiaddr.Multiaddr) (listen []multiaddr.Multiaddr) {
	add := func(address multiaddr.Multiaddr) {
		if !slices.ContainsFunc(listen, address.Equal) {
			listen = append(listen, address)
		}
	}
	anywhere := func(address multiaddr.Multiaddr) multiaddr.Multiaddr {
		if code := address[0].Code(); code == multiaddr.P_IP6 || code == multiaddr.P_DNS6 {
			return multiaddr.StringCast("/ip6/::").Encapsulate(address[1:])
		}
		return multiaddr.StringCast("/ip4/0.0.0.0").Encapsulate(address[1:])
	}
	for _, address := range public {
		if !manet.IsIPLoopback(address) {
			add(anywhere(address))
		}
	}
	for _, address := range public {
		if manet.IsIPLoopback(address) && !slices.ContainsFunc(listen, anywhere(address).Equal) {
			add(address)
		}
	}
	return listen
}

// announced returns where others should look for this server: where its settings say, or else
// wherever it listens. Loopback counts only if it was asked for.
func (n *Node) announced() []multiaddr.Multiaddr {
	if len(n.settings.Announce) > 0 {
		return n.settings.Announce
	}
	listening := n.Addresses()
	if !slices.ContainsFunc(listening, manet.IsIPUnspecified) {
		return listening
	}
	all, _ := n.host.Network().InterfaceListenAddresses()
	return slices.DeleteFunc(all, func(a multiaddr.Multiaddr) bool {
		return manet.IsIP6LinkLocal(a) || manet.IsIPLoopback(a) && !slices.ContainsFunc(listening, a.Equal)
	})
}

// keepAnnouncing signs a new record whenever the server's addresses change.
func (n *Node) keepAnnouncing() {
	for {
		record := n.book.Announce(n.key, n.announced())
		n.book.Save()
		n.gossip.publish(&pb.Gossip{Record: record, Delivered: n.standing.own()})
		select {
		case <-time.After(announcePeriod):
		case <-n.ctx.Done():
			return
		}
	}
}

// serveDirectory tells anyone the cluster file and where the members are. Both are public.
func (n *Node) serveDirectory(s *transport.Stream) {
	d := n.book.Directory()
	if d.ClusterFile = n.clusterFile; s.Send(pb.Marshal(d)) == nil {
		s.Linger()
	}
}
