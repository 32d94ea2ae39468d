package transport

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// namePatience is how long a name may keep a peer's IP addresses from being dialled.
	namePatience  = 250 * time.Millisecond
	lookupTimeout = 30 * time.Second
	// maxLookups is how many names are remembered. A member can announce any.
	maxLookups = 1024
)

var errSlowName = errors.New("its name has not been resolved yet")

// A resolver keeps a name that is slow to resolve from holding up a dial: libp2p resolves all of a peer's names before
// it dials any address. The look-up goes on, and the next dial gets its answer.
type resolver struct {
	network.MultiaddrDNSResolver
	peers peerstore.Peerstore

	mu sync.Mutex
	// lookups has those that are running, and those whose answer no dial has had.
	lookups map[string]*lookup
}

type lookup struct {
	// addresses and err are set before done is closed.
	addresses []multiaddr.Multiaddr
	err       error
	done      chan struct{}
}

// ResolveDNSComponent is [network.MultiaddrDNSResolver].
func (r *resolver) ResolveDNSComponent(
	ctx context.Context, name multiaddr.Multiaddr, limit int,
) ([]multiaddr.Multiaddr, error) {
	if !r.hasAlternative(name) {
		return r.MultiaddrDNSResolver.ResolveDNSComponent(ctx, name, limit)
	}
	l := r.start(name, limit)
	select {
	case <-l.done:
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.lookups, name.String())
		return slices.Clone(l.addresses), l.err
	case <-time.After(namePatience):
		return nil, errSlowName
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// hasAlternative reports whether the peer at a name has an IP address too. Another name may be just as slow.
func (r *resolver) hasAlternative(name multiaddr.Multiaddr) bool {
	for _, id := range r.peers.PeersWithAddrs() {
		addresses := r.peers.Addrs(id)
		if slices.ContainsFunc(addresses, name.Equal) && slices.ContainsFunc(addresses, manet.IsThinWaist) {
			return true
		}
	}
	return false
}

func (r *resolver) start(name multiaddr.Multiaddr, limit int) *lookup {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.lookups[name.String()]; l != nil {
		return l
	}
	if len(r.lookups) >= maxLookups {
		clear(r.lookups)
	}
	l := &lookup{done: make(chan struct{})}
	r.lookups[name.String()] = l
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
		defer cancel()
		l.addresses, l.err = r.MultiaddrDNSResolver.ResolveDNSComponent(ctx, name, limit)
		close(l.done)
	}()
	return l
}
