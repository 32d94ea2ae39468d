// Package listen bounds the connections of a listener, so that those which stall keep no others out.
package listen

import (
	"net"
	"slices"
	"sync"
)

// A Lobby holds connections that have yet to show that they are of use. When it is full, the host that has the most
// gives up its oldest. To refuse the newest would let anyone lock the door, by connecting and saying nothing.
type Lobby struct {
	limit int

	mu sync.Mutex
	// waiting is in order of arrival.
	waiting []guest
}

type guest struct {
	net.Conn
	address, host string
}

// NewLobby returns an empty lobby with room for limit connections.
func NewLobby(limit int) *Lobby { return &Lobby{limit: limit} }

// Enter adds a connection, and closes another if there is no room.
func (l *Lobby) Enter(conn net.Conn) {
	address := conn.RemoteAddr().String()
	host, _, _ := net.SplitHostPort(address)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.waiting = append(l.waiting, guest{conn, address, host})
	if len(l.waiting) <= l.limit {
		return
	}
	counts := map[string]int{}
	for _, g := range l.waiting {
		counts[g.host]++
	}
	evicted := 0
	for i, g := range l.waiting {
		if counts[g.host] > counts[l.waiting[evicted].host] {
			evicted = i
		}
	}
	_ = l.waiting[evicted].Close()
	l.waiting = slices.Delete(l.waiting, evicted, evicted+1)
}

// Leave takes the connections from an address out, and leaves them open.
func (l *Lobby) Leave(remote net.Addr) {
	address := remote.String()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.waiting = slices.DeleteFunc(l.waiting, func(g guest) bool { return g.address == address })
}
