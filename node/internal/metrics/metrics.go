// Package metrics holds what a server's parts count as they work. docs/operations.md lists all metrics.
package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/bdso-project/bdso/protocols/pb"
)

const namespace = "bdso"

// Metrics are one server's, in a registry of their own.
type Metrics struct {
	Registry                   *prometheus.Registry
	Added, Delivered           prometheus.Counter
	OwnEntries, OrderedEntries prometheus.Counter
	// Equivocations is by the member's name.
	Equivocations    *prometheus.CounterVec
	Latency, Commits prometheus.Histogram
	Pending          prometheus.Gauge

	refusals *prometheus.CounterVec
}

// New returns metrics that are all at zero.
func New() *Metrics {
	m := &Metrics{Registry: prometheus.NewRegistry()}
	m.Registry.MustRegister(collectors.NewGoCollector())
	m.Registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	m.Added = m.counter("records_added_total", "Records in the requests stored into sets.").WithLabelValues()
	appended := m.counter("entries_appended_total", "Entries stored into ledgers.", "kind")
	m.OwnEntries = appended.WithLabelValues("ledger")
	m.OrderedEntries = appended.WithLabelValues("ordered")
	m.Delivered = m.counter("batches_delivered_total", "Batches of endorsements delivered.").WithLabelValues()
	m.Equivocations = m.counter("equivocations_total",
		"Slots for which a member is proven to have signed two batches.", "peer")
	m.Latency = m.histogram("request_seconds", "Time from receiving a request to acknowledging it as stored.")
	m.Commits = m.histogram("commit_seconds", "Time to save and sync one turn of the loop.")
	m.Pending = promauto.With(m.Registry).NewGauge(prometheus.GaugeOpts{
		Namespace: namespace, Name: "pending_requests", Help: "Requests in memory, below their threshold.",
	})
	m.refusals = m.counter("refusals_total", "Calls refused.", "reason")
	for code := range pb.RefusalCode_name {
		if code != 0 {
			m.refusals.WithLabelValues(reasonOf(pb.RefusalCode(code)))
		}
	}
	return m
}

func (m *Metrics) counter(name, help string, labels ...string) *prometheus.CounterVec {
	options := prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}
	return promauto.With(m.Registry).NewCounterVec(options, labels)
}

func (m *Metrics) histogram(name, help string) prometheus.Histogram {
	buckets := prometheus.ExponentialBuckets(0.00025, 2, 17)
	options := prometheus.HistogramOpts{Namespace: namespace, Name: name, Help: help, Buckets: buckets}
	return promauto.With(m.Registry).NewHistogram(options)
}

// Gauge adds a metric that is read off the server whenever it is asked for.
func (m *Metrics) Gauge(name, help string, labels prometheus.Labels, value func() float64) {
	options := prometheus.GaugeOpts{Namespace: namespace, Name: name, Help: help, ConstLabels: labels}
	promauto.With(m.Registry).NewGaugeFunc(options, value)
}

// Flag is like [Metrics.Gauge], for a metric that is 1 or 0.
func (m *Metrics) Flag(name, help string, labels prometheus.Labels, holds func() bool) {
	m.Gauge(name, help, labels, func() float64 {
		if holds() {
			return 1
		}
		return 0
	})
}

// CountRefusal counts a reply to a client, if it is a refusal.
func (m *Metrics) CountRefusal(reply *pb.Reply) {
	if refusal := reply.GetRefusal(); refusal != nil {
		m.refusals.WithLabelValues(reasonOf(refusal.GetCode())).Inc()
	}
}

func reasonOf(code pb.RefusalCode) string {
	return strings.ToLower(strings.TrimPrefix(code.String(), "REFUSAL_CODE_"))
}
