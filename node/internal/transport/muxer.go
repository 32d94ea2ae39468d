package transport

import (
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"golang.org/x/sync/semaphore"
)

// A stream's window is how much its peer may send before any is read. It starts at 256 KiB, and grows on a long link.
const (
	maxWindow = 4 << 20
	// clientWindows is how much the windows of all non-members may grow by, together.
	clientWindows = 64 << 20
	// maxPiece is the most of one stream that travels as one piece, which is of no use until all of it has arrived.
	maxPiece = 16 << 10
)

// A muxer is yamux, with its memory capped.
type muxer struct {
	yamux    yamux.Transport
	isMember map[peer.ID]bool
	growth   *semaphore.Weighted
}

func newMuxer(isMember map[peer.ID]bool) *muxer {
	m := &muxer{yamux: *yamux.DefaultTransport, isMember: isMember, growth: semaphore.NewWeighted(clientWindows)}
	m.yamux.MaxStreamWindowSize = maxWindow
	m.yamux.MaxMessageSize = maxPiece
	// A slow link can hold up a write or a ping for long. Streams notice a dead connection by themselves.
	m.yamux.ConnectionWriteTimeout = 5 * time.Minute
	return m
}

// NewConn is [network.Multiplexer].
func (m *muxer) NewConn(conn net.Conn, isServer bool, scope network.PeerScope) (network.MuxedConn, error) {
	if scope != nil && !m.isMember[scope.Peer()] {
		scope = clientScope{scope, m.growth}
	}
	return m.yamux.NewConn(conn, isServer, scope)
}

type clientScope struct {
	network.PeerScope
	growth *semaphore.Weighted
}

// BeginSpan is called for each stream.
func (s clientScope) BeginSpan() (network.ResourceScopeSpan, error) {
	span, err := s.PeerScope.BeginSpan()
	return &clientWindow{ResourceScopeSpan: span, growth: s.growth}, err
}

// A clientWindow charges the growth of one stream's window. A stream that cannot grow is only slower.
type clientWindow struct {
	network.ResourceScopeSpan
	growth *semaphore.Weighted

	mu    sync.Mutex
	grown int64
}

func (w *clientWindow) ReserveMemory(size int, priority uint8) error {
	if priority == network.ReservationPriorityAlways { // The first window.
		return w.ResourceScopeSpan.ReserveMemory(size, priority)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	hasRoom := w.growth.TryAcquire(int64(size))
	if !hasRoom {
		return network.ErrResourceLimitExceeded
	}
	if err := w.ResourceScopeSpan.ReserveMemory(size, priority); err != nil {
		w.growth.Release(int64(size))
		return err
	}
	w.grown += int64(size)
	return nil
}

func (w *clientWindow) Done() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ResourceScopeSpan.Done()
	w.growth.Release(w.grown)
	w.grown = 0
}
