package health

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/internal/listen"
	"github.com/bdso-project/bdso/node/internal/tasks"
)

const maxRequests = 64

// A Subject is a server whose health is asked after.
type Subject struct {
	Name    string
	Ready   func() error
	Metrics prometheus.Gatherer
}

// ListenHTTP serves metrics and health checks until the group stops. Only an address that the settings ask for
// must be free.
func (s Subject) ListenHTTP(group *tasks.Group, settings configs.Node) error {
	address := settings.HTTPAddress()
	if address == "" {
		return nil
	}
	listener, err := net.Listen("tcp", address)
	switch {
	case err != nil && settings.HTTP == "":
		log.Warnf("%s serves no metrics: %v. Set http in node.toml", s.Name, err)
		return nil
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("cannot serve HTTP on %s: the port is already in use", address)
	case err != nil:
		return fmt.Errorf("cannot serve HTTP: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.serveReady)
	if settings.Profiling {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	}
	// No request has a body, and no answer but a profile is large or slow.
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute}
	listener = listen.HTTP(server, listener, maxRequests)
	group.Go(func() { _ = server.Serve(listener) })
	group.OnStop(func() {
		_ = server.Close()
		_ = listener.Close() // The server may not have begun to use it.
	})
	return nil
}

func (s Subject) serveReady(w http.ResponseWriter, _ *http.Request) {
	if err := s.Ready(); err != nil {
		http.Error(w, "not ready: "+err.Error(), http.StatusServiceUnavailable)
		return
	}
	_, _ = fmt.Fprintln(w, "ready")
}
