package listen

import (
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/libp2p/go-libp2p/gologshim"
	"golang.org/x/net/netutil"
)

const (
	// maxIdle is how many connections to an HTTP server may be without a request.
	maxIdle       = 1024
	maxHeader     = 64 << 10
	headerTimeout = 10 * time.Second
	idleTimeout   = time.Minute
)

// HTTP gives a server its limits and its log, and returns the listener that it must serve. At most maxActive
// requests are then in progress, besides the connections that have none.
func HTTP(server *http.Server, listener net.Listener, maxActive int) net.Listener {
	lobby := NewLobby(maxIdle)
	server.MaxHeaderBytes = maxHeader
	server.ReadHeaderTimeout = headerTimeout
	server.IdleTimeout = idleTimeout
	server.ErrorLog = slog.NewLogLogger(gologshim.Logger("bdso/http").Handler(), slog.LevelError)
	server.ConnState = func(conn net.Conn, state http.ConnState) {
		if state == http.StateNew || state == http.StateIdle {
			lobby.Enter(conn)
		} else {
			lobby.Leave(conn.RemoteAddr())
		}
	}
	return netutil.LimitListener(listener, maxIdle+maxActive)
}
