package node

import (
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
)

// clientConns bounds the connections of non-members. When it is full, the account that
// has the most gives up its oldest, so no key can keep another out. A connection counts
// as a stranger's until it has shown a key with access.
type clientConns struct {
	mu sync.Mutex
	// all is in order of arrival.
	all []clientConn
}

type clientConn struct {
	network.Conn
	account identity.PublicKey
}

func (c *clientConns) add(conn network.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.all = append(c.all, clientConn{Conn: conn}); len(c.all) <= transport.MaxClientConns {
		return
	}
	counts, evict := map[identity.PublicKey]int{}, 0
	for _, held := range c.all {
		counts[held.account]++
	}
	for i, held := range c.all {
		if counts[held.account] > counts[c.all[evict].account] {
			evict = i
		}
	}
	evicted := c.all[evict]
	c.all = slices.Delete(c.all, evict, evict+1)
	go func() { _ = evicted.CloseWithError(network.ConnResourceLimitExceeded) }() // libp2p is calling: do not wait for it.
}

func (c *clientConns) assign(conn network.Conn, account identity.PublicKey) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.all, func(held clientConn) bool { return held.Conn == conn }); i >= 0 {
		c.all[i].account = account
	}
}

func (c *clientConns) remove(conn network.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all = slices.DeleteFunc(c.all, func(held clientConn) bool { return held.Conn == conn })
}
