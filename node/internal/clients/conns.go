package clients

import (
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
)

// conns bounds the connections of non-members. When it is full, the account that
// has the most gives up its oldest, so no key can keep another out. A connection counts
// as a stranger's until it has shown a key with access.
type conns struct {
	mu sync.Mutex
	// all is in order of arrival.
	all []clientConn
}

type clientConn struct {
	network.Conn
	account identity.PublicKey
}

func (c *conns) add(conn network.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all = append(c.all, clientConn{Conn: conn})
	if len(c.all) <= transport.MaxClientConns {
		return
	}
	counts := map[identity.PublicKey]int{}
	for _, held := range c.all {
		counts[held.account]++
	}
	evict := 0
	for i, held := range c.all {
		if counts[held.account] > counts[c.all[evict].account] {
			evict = i
		}
	}
	evicted := c.all[evict]
	c.all = slices.Delete(c.all, evict, evict+1)
	// libp2p is calling, so this must not wait for it.
	go func() { _ = evicted.CloseWithError(network.ConnResourceLimitExceeded) }()
}

func (c *conns) assign(conn network.Conn, account identity.PublicKey) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.all, func(held clientConn) bool { return held.Conn == conn }); i >= 0 {
		c.all[i].account = account
	}
}

func (c *conns) remove(conn network.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all = slices.DeleteFunc(c.all, func(held clientConn) bool { return held.Conn == conn })
}
