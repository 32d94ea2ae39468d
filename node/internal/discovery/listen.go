package discovery

import (
	"slices"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// DefaultListen returns where to listen so as to be reached at some addresses: on their ports, on
// every interface. An address on loopback stays there, unless another has the same port.
func DefaultListen(public []multiaddr.Multiaddr) (listen []multiaddr.Multiaddr) {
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
