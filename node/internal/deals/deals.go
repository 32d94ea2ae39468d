// Package deals is a server's two parts in deals: as a carrier of legs, and as their target.
package deals

import (
	"context"
	"errors"
	"sync"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/access"
	"github.com/bdso-project/bdso/node/internal/courier"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/replica"
)

// Config is what a service is made from.
type Config struct {
	Me      membership.Membership
	Home    configs.Home
	Targets []client.Target
	Access  *access.Live
	// Coordinators are the home's.
	Coordinators *deal.Coordinators
	Addresses    *transport.AddressBook
	// OrderedStore is nil if ordered ledgers are off.
	Store, OrderedStore *store.Store
	Tasks               *tasks.Group
	// Carried is told that a leg is in its target.
	Carried func(ctx context.Context, leg protocols.LegID, index uint64) error
}

// A Service is safe for concurrent use. It is also its server's [deal.Policy].
type Service struct {
	config  Config
	courier *courier.Courier

	mu   sync.Mutex
	gate *deal.Gate
}

// New returns a service that carries legs until the tasks stop.
func New(c Config) *Service {
	s := &Service{config: c, gate: deal.ClusterGate(c.Me.Committee())}
	s.gate.Remember(c.Coordinators)
	s.courier = courier.New(courier.Config{
		Home: c.Home, Cluster: c.Me.Cluster, Key: c.Me.Key, Targets: c.Targets, Load: s.load, Done: c.Carried,
	})
	c.Tasks.OnStop(s.courier.Close)
	return s
}

// Start follows targets and coordinators through changes of their members, until the tasks stop.
func (s *Service) Start() {
	s.config.Tasks.Go(func() { s.keepInheriting(s.config.Tasks.Context()) })
	s.config.Tasks.Go(func() { s.courier.FollowTargets(s.config.Tasks.Context()) })
}

// Trusts is [deal.Policy].
func (s *Service) Trusts(carriers identity.ClusterID, name protocols.Name) bool {
	return s.config.Access.Trusts(carriers, name)
}

// Delivers is [deal.Policy].
func (s *Service) Delivers(target identity.ClusterID) bool { return s.courier.Knows(target) }

// Ordered is [deal.Policy].
func (s *Service) Ordered() bool { return s.config.OrderedStore != nil }

// Carry queues the undelivered legs of a deal that all parties have accepted. It never waits.
func (s *Service) Carry(match deal.Match) { s.courier.Carry(match) }

// Problems returns what holds up each of a deal's legs.
func (s *Service) Problems(id protocols.DealID, legs int) []string {
	return s.courier.Problems(id, legs)
}

// TargetFile returns the cluster file of a target, or nil if the home does not list it.
func (s *Service) TargetFile(id identity.ClusterID) []byte {
	cluster, err := s.config.Home.Target(id)
	if err != nil {
		return nil
	}
	return cluster.Encode()
}

func (s *Service) load(_ context.Context, leg protocols.LegID) (deal.Acceptance, []byte, error) {
	view := s.config.Store.View()
	defer view.Close()
	return replica.StoredAcceptance(view, s.config.Me.Cluster.ID(), leg)
}

// An Admission is what becomes of a parcel. It has a leg or an outcome.
type Admission struct {
	// Leg is set once enough carriers have voted for it.
	Leg     *protocols.Request
	Outcome *protocols.Outcome
	// Carrier is zero unless the gate has taken the parcel's vote.
	Carrier identity.PublicKey
}

func refused(code protocols.RefusalCode, reason string) Admission {
	return Admission{Outcome: &protocols.Outcome{Refusal: protocols.Refuse(code, reason)}}
}

// Admit counts a carrier's vote for a leg that has this cluster as its target.
func (s *Service) Admit(frame []byte) Admission {
	parcel, err := s.gate.Parse(frame)
	if err != nil {
		return refused(protocols.Invalid, err.Error())
	}
	leg, err := parcel.Request()
	if err != nil {
		return refused(protocols.Invalid, err.Error())
	}
	if leg.Kind == protocols.KindOrder && !s.Ordered() {
		return refused(protocols.NotYet, "ordered ledgers are off on this server")
	}
	outcome, err := s.landed(leg)
	if err != nil {
		s.config.Tasks.Stop(err)
		return refused(protocols.NotYet, "its storage has failed")
	}
	if outcome != nil {
		return Admission{Outcome: outcome}
	}

	switch err := s.count(parcel); {
	case errors.Is(err, deal.ErrNeedsVotes):
		waiting := refused(protocols.NotYet, err.Error())
		waiting.Carrier = parcel.Carrier
		return waiting
	case err != nil:
		return refused(protocols.Invalid, err.Error())
	}
	return Admission{Leg: leg, Carrier: parcel.Carrier}
}

func (s *Service) count(parcel *deal.Parcel) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.gate.Admit(parcel)
}

// landed returns the outcome of a leg that is already stored, or nil.
func (s *Service) landed(leg *protocols.Request) (*protocols.Outcome, error) {
	from := s.config.Store
	if leg.Kind == protocols.KindOrder {
		from = s.config.OrderedStore
	}
	view := from.View()
	defer view.Close()
	return replica.Landed(view, leg)
}
