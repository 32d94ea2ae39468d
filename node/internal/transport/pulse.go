package transport

import (
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// A pulse is when bytes last came over a connection, on any of its streams. They share one queue, so a stream that
// hears nothing may only be waiting behind another.
type pulse struct{ at atomic.Int64 }

// epoch lets a time be kept as one number, on the clock that never jumps.
var epoch = time.Now()

func sinceEpoch() int64 { return int64(time.Since(epoch)) }

func (p *pulse) silence() time.Duration { return time.Duration(sinceEpoch() - p.at.Load()) }

// pulses has the pulse of each open [network.Conn] that has carried a [Stream].
var pulses sync.Map

func pulseOf(conn network.Conn) *pulse {
	fresh := new(pulse)
	fresh.at.Store(sinceEpoch())
	stored, _ := pulses.LoadOrStore(conn, fresh)
	if conn.IsClosed() { // It may have been forgotten just before.
		pulses.Delete(conn)
	}
	p, _ := stored.(*pulse)
	return p
}

func forgetPulse(_ network.Network, conn network.Conn) { pulses.Delete(conn) }

// A wire is a stream on which a wait ends only when bytes stop moving.
type wire struct {
	stream network.Stream
	pulse  *pulse
	// patience is how long the connection may be silent before a read fails. If it is 0, a read obeys its deadline.
	patience atomic.Int64
	// trusted says that a write never gives up.
	trusted bool
	// progress, if it is set, is called by the reading goroutine whenever bytes have come.
	progress func()
}

func (w *wire) Read(p []byte) (int, error) {
	for {
		n, err := w.stream.Read(p)
		if n > 0 {
			w.pulse.at.Store(sinceEpoch())
			if w.progress != nil {
				w.progress()
			}
			return n, err
		}
		left := time.Duration(w.patience.Load()) - w.pulse.silence()
		if !os.IsTimeout(err) || left <= 0 || w.stream.Conn().IsClosed() {
			return n, err
		}
		_ = w.stream.SetReadDeadline(time.Now().Add(left))
	}
}

func (w *wire) Write(p []byte) (written int, err error) {
	for {
		_ = w.stream.SetWriteDeadline(time.Now().Add(writeTimeout))
		n, err := w.stream.Write(p[written:])
		written += n
		isAlive := n > 0 || w.pulse.silence() < SilenceTimeout || w.trusted
		if !os.IsTimeout(err) || !isAlive || w.stream.Conn().IsClosed() {
			return written, err
		}
	}
}
