package node

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/bdso-project/bdso/protocols/brb"
)

// Ready returns why the server could not take its part in a write just now, or nil.
func (n *Node) Ready() error {
	reached := 1
	for m := range n.others().Members() {
		if n.loop.broadcast.links[m].up.Load() {
			reached++
		}
	}
	switch lag := n.standing.lags()[n.self]; {
	case n.diskFull():
		return errors.New("its disk is full")
	case reached < n.committee.Quorum():
		return fmt.Errorf("it reaches %d servers, itself included, and a quorum is %d", reached, n.committee.Quorum())
	case n.recovery.Load().HoldsBack || n.recovery.Load().Exhausted:
		return errors.New(n.recoveryProblem())
	case lag > uint64(brb.Window*n.committee.N()):
		return fmt.Errorf("it is catching up, with %d batches to go", lag)
	}
	if n.ordering != nil {
		if health := n.ordering.Health(); !health.Ready {
			return errors.New(health.Problem)
		}
	}
	return nil
}

// listenHTTP serves metrics and health checks. Only an address that was asked for must be free.
func (n *Node) listenHTTP() error {
	address := n.settings.HTTPAddress()
	if address == "" {
		return nil
	}
	listener, err := net.Listen("tcp", address)
	switch {
	case err != nil && n.settings.HTTP == "":
		log.Warnf("%s serves no metrics: %v. Set http in node.toml", n.Name(), err)
		return nil
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("cannot serve HTTP on %s: the port is already in use", address)
	case err != nil:
		return fmt.Errorf("cannot serve HTTP: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(n.metrics.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := n.Ready(); err != nil {
			http.Error(w, "not ready: "+err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	if n.settings.Profiling {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	}
	n.http = &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
	n.spawn(func() { _ = n.http.Serve(listener) })
	return nil
}
