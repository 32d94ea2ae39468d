package gateway

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/bdso-project/bdso/protocols"
)

func (g *Gateway) metrics(w http.ResponseWriter, r *http.Request) error {
	lies := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "bdso_client_observed_lies_total",
		Help: "Lies that this gateway has seen a server tell, and cannot prove to others.",
	}, []string{"server", "kind"})
	for _, server := range g.client.Cluster().Servers() {
		observed := g.client.Observed(server.Key)
		for _, kind := range []protocols.LieKind{protocols.Forged, protocols.Omitted, protocols.Corrupt} {
			lies.WithLabelValues(server.Name, string(kind)).Add(float64(observed[kind]))
		}
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(lies)
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	return nil
}
