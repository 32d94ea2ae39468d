package node

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/bdso-project/bdso/protocols/pb"
)

// metrics are a server's Prometheus metrics. docs/operations.md lists them.
type metrics struct {
	registry                   *prometheus.Registry
	added, delivered           prometheus.Counter
	ownEntries, orderedEntries prometheus.Counter
	refusals, equivocations    *prometheus.CounterVec
	latency, commits           prometheus.Histogram
	pending                    prometheus.Gauge
}

func newMetrics() *metrics {
	m := &metrics{registry: prometheus.NewRegistry()}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(m.registry)
	counter := func(name, help string, label ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Namespace: "bdso", Name: name, Help: help}, label)
	}
	histogram := func(name, help string) prometheus.Histogram {
		return with.NewHistogram(prometheus.HistogramOpts{Namespace: "bdso", Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.00025, 2, 17)})
	}
	m.added = counter("records_added_total", "Records in the requests stored into sets.").WithLabelValues()
	appended := counter("entries_appended_total", "Entries stored into ledgers.", "kind")
	m.ownEntries, m.orderedEntries = appended.WithLabelValues("ledger"), appended.WithLabelValues("ordered")
	m.delivered = counter("batches_delivered_total", "Batches of endorsements delivered.").WithLabelValues()
	m.refusals = counter("refusals_total", "Calls refused.", "reason")
	m.equivocations = counter("equivocations_total", "Slots for which a member is proven to have signed two batches.", "peer")
	m.latency = histogram("request_seconds", "Time from receiving a request to acknowledging it as stored.")
	m.commits = histogram("commit_seconds", "Time to save and sync one turn of the loop.")
	m.pending = with.NewGauge(prometheus.GaugeOpts{Namespace: "bdso", Name: "pending_requests", Help: "Requests in memory, below their threshold."})
	for code := range pb.RefusalCode_name {
		if code != 0 {
			m.refusals.WithLabelValues(reasonOf(pb.RefusalCode(code)))
		}
	}
	return m
}

func reasonOf(code pb.RefusalCode) string {
	return strings.ToLower(strings.TrimPrefix(code.String(), "REFUSAL_CODE_"))
}

func (m *metrics) count(reply *pb.Reply) {
	if refusal := reply.GetRefusal(); refusal != nil {
		m.refusals.WithLabelValues(reasonOf(refusal.GetCode())).Inc()
	}
}

// observe adds the metrics that are read off the server when they are asked for.
func (m *metrics) observe(n *Node) {
	gauge := func(name, help string, labels prometheus.Labels, value func() float64) {
		m.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Namespace: "bdso", Name: name, Help: help, ConstLabels: labels}, value))
	}
	flag := func(holds func() bool) func() float64 {
		return func() float64 { return map[bool]float64{true: 1}[holds()] }
	}
	gauge("info", "Always 1.", prometheus.Labels{"version": Version(), "server": n.Name(), "cluster": n.cluster.ID().String()}, func() float64 { return 1 })
	gauge("ready", "Whether /readyz passes.", nil, flag(func() bool { return n.Ready() == nil }))
	gauge("recovered", "Whether this server is sure that no lost disk makes it count among the f.", nil, flag(n.hasRecovered))
	gauge("disk_full", "Whether a write is waiting for room.", nil, flag(n.diskFull))
	gauge("disk_free_bytes", "Room left on the data directory's disk.", nil, func() float64 { return float64(n.store.Free()) })
	gauge("disk_used_bytes", "Size of the stores.", nil, func() (bytes float64) {
		for _, s := range n.stores {
			bytes += float64(s.Size())
		}
		return bytes
	})
	for member := range n.committee.All().Members() {
		peer := prometheus.Labels{"peer": n.cluster.Server(member).Name}
		m.equivocations.With(peer)
		gauge("peer_lag_batches", "Batches that f+1 members have delivered and this one has not.", peer, func() float64 { return float64(n.standing.lags()[member]) })
		if member != n.self {
			gauge("peer_up", "Whether the streams to a member are open.", peer, flag(n.loop.broadcast.links[member].up.Load))
		}
	}
	if n.ordering != nil {
		gauge("ordered_height", "Decisions stored about ordered ledgers.", nil, func() float64 { return float64(n.ordering.Height()) })
		gauge("ordered_leader", "Whether this server leads the ordered ledgers.", nil, flag(n.ordering.Leading))
		gauge("ordered_round", "Rounds that have failed at the next height.", nil, func() float64 { return float64(n.ordering.Health().Round) })
		gauge("ordered_dissenters", "Members that report other ordered ledgers than this server's.", nil,
			func() float64 { return float64(n.ordering.Health().Dissenters.Len()) })
		gauge("ordered_rival_height", "The last height at which a certificate contradicted this server, or 0.", nil,
			func() float64 { return float64(n.ordering.Health().Rival) })
	}
}
