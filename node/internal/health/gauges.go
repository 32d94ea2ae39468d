package health

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/metrics"
	"github.com/bdso-project/bdso/protocols/replica"
)

// AddBasicGauges adds the metrics that a server has even when it is not a member.
func AddBasicGauges(to *metrics.Metrics, me membership.Membership, version string, ready func() error) {
	info := prometheus.Labels{"version": version, "server": me.Name(), "cluster": me.Cluster.ID().String()}
	to.Gauge("info", "Always 1.", info, func() float64 { return 1 })
	to.Flag("ready", "Whether /readyz passes.", nil, func() bool { return ready() == nil })
	to.Gauge("epoch", "How many times the members have changed.", nil,
		func() float64 { return float64(me.Cluster.Epoch()) })
	to.Flag("member", "Whether this server is a member in that epoch.", nil, me.IsMember)
}

// AddGauges adds the metrics that are read off a member when they are asked for.
func (m *Monitor) AddGauges(to *metrics.Metrics) {
	for _, c := range checks {
		to.Flag("trouble", "Whether the server has this kind of trouble.", prometheus.Labels{"kind": c.name},
			func() bool { return c.find(m).text != "" })
	}
	to.Flag("recovered", "Whether this server is sure that no lost disk makes it count among the f.", nil,
		m.hasRecovered)
	to.Flag("disk_full", "Whether a write is waiting for room.", nil, m.DiskFull)
	to.Gauge("disk_free_bytes", "Room left on the data directory's disk.", nil,
		func() float64 { return float64(m.Stores[0].Free()) })
	to.Gauge("disk_used_bytes", "Size of the stores.", nil, m.diskUsed)
	for member := range m.Me.Committee().All().Members() {
		m.addPeerGauges(to, member)
	}
	if m.Ordering != nil {
		m.addOrderingGauges(to)
	}
}

func (m *Monitor) diskUsed() (bytes float64) {
	for _, s := range m.Stores {
		bytes += float64(s.Size())
	}
	return bytes
}

func (m *Monitor) addPeerGauges(to *metrics.Metrics, member identity.Member) {
	labels := prometheus.Labels{"peer": m.Me.NameOf(member)}
	to.Equivocations.With(labels) // It shows as 0 from the start.
	to.Gauge("peer_lag_batches", "Batches that f+1 members have delivered and this one has not.", labels,
		func() float64 { return float64(m.Lag.Of(member)) })
	if member != m.Me.Self {
		to.Flag("peer_caught", "Whether this server holds proof that a member has lied.", labels, func() bool {
			view := m.Stores[0].View()
			defer view.Close()
			return replica.IsCaught(view, m.Me.Committee(), member)
		})
		to.Flag("peer_up", "Whether the streams to a member are open.", labels, func() bool {
			return m.Reaches(member)
		})
	}
}

func (m *Monitor) addOrderingGauges(to *metrics.Metrics) {
	to.Gauge("ordered_height", "Decisions stored about ordered ledgers.", nil,
		func() float64 { return float64(m.Ordering().Height) })
	to.Flag("ordered_leader", "Whether this server leads the ordered ledgers.", nil,
		func() bool { return m.Ordering().Leading })
	to.Gauge("ordered_round", "Rounds that have failed at the next height.", nil,
		func() float64 { return float64(m.Ordering().Round) })
	to.Gauge("ordered_dissenters", "Members that report other ordered ledgers than this server's.", nil,
		func() float64 { return float64(m.Ordering().Dissenters.Len()) })
	to.Gauge("ordered_rival_height", "The last height at which a certificate contradicted this server, or 0.", nil,
		func() float64 { return float64(m.Ordering().Rival) })
}
