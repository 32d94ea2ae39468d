// Package replication runs the sets and the single-writer ledgers: it puts a [replica.Replica] in a loop, between
// its store and its links.
package replication

import (
	"context"
	"fmt"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/changes"
	"github.com/bdso-project/bdso/node/internal/lag"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/metrics"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/replica"
)

var log = logging.Logger("bdso/node")

const (
	// memberInbox is how many bytes of one member's frames may wait for the loop. Past that its streams are not read.
	memberInbox = 4 << 20
	// memberOutbox is how many bytes may wait to be sent on one stream to one member. Past that frames are dropped,
	// and catch-up makes up for them.
	memberOutbox = 1 << 20
	// clientInbox is how many checked requests may wait for the loop.
	clientInbox = 1024
)

// Links describes the streams that replicas need between them.
func Links() (spec links.Spec) {
	for c := range replica.Channels {
		spec.Channels = append(spec.Channels, links.Channel{
			Protocol:  protocol.ID(c.Protocol()),
			MaxFrame:  c.MaxFrame(),
			Outbox:    memberOutbox,
			Heartbeat: c == replica.Progress,
		})
	}
	return spec
}

// Config is what a service is made from.
type Config struct {
	Me   membership.Membership
	Home configs.Home
	// Access and Reckless are as in [replica.Config].
	Access   protocols.Access
	Reckless bool
	Store    *store.Store
	// Network is for [Links], and ChangeNetwork for [ChangeLinks].
	Network, ChangeNetwork links.Network

	Tasks   *tasks.Group
	Metrics *metrics.Metrics
	Lag     *lag.Tracker
	Changes *changes.Feed
	// Connected is told when a member can be sent to again. It must not wait.
	Connected func(identity.Member)
	// Follow is given the next epoch's members, once they are decided on.
	Follow func(*identity.Committee) error
	// Arriving is [links.Mesh.Arriving].
	Arriving func() identity.MemberSet
}

// A Service is one server's part in the sets and the single-writer ledgers. It is safe for concurrent use.
type Service struct {
	config Config
	rules  *rules
	loop   *loop.Loop[*replica.Message]
}

// New reads the replica's state. It sends nothing until [Service.Start].
func New(c Config) (*Service, error) {
	r, err := openReplica(c)
	if err != nil {
		return nil, fmt.Errorf("cannot read data directory %s: %w", c.Home.DataPath(), err)
	}
	s := &Service{config: c, rules: &rules{Replica: r, config: c}}
	s.rules.publishRecovery()
	s.rules.publishChange()
	s.rules.publishReads(nil)
	s.loop = loop.New(c.Tasks.Context(), loop.Config[*replica.Message]{
		Rules:       s.rules,
		Store:       timedStore{c.Store, c.Metrics.Commits},
		Members:     c.Me.Committee().N(),
		MemberBytes: memberInbox,
		Writes:      clientInbox,
	})
	c.Network.Listen(s)
	c.ChangeNetwork.Listen(changeListener{s})
	return s, nil
}

// An Orderer is the server's other loop. Neither method waits.
type Orderer interface {
	Health() replica.OrderHealth
	// Wake says that [Service.Hold] has changed.
	Wake()
}

// Start runs the loop, and passes each deal that all parties have accepted to carry, which must not wait. The orderer
// is nil if ordered ledgers are off. If the loop fails, it stops the tasks.
func (s *Service) Start(carry func(deal.Match), orderer Orderer) {
	s.rules.carry = carry
	s.rules.orderer = orderer
	s.config.Tasks.Go(func() { s.config.Tasks.Stop(s.loop.Run()) })
}

// Submit takes a client's write. It waits if many are queued.
func (s *Service) Submit(w *loop.Write) { s.loop.Submit(w) }

// Forget says that a client's stream has ended.
func (s *Service) Forget(stream *loop.Stream) { s.loop.Forget(stream) }

// Hurry says that a client is waiting for the broadcast after all. It waits if many changes are queued.
func (s *Service) Hurry() { _ = s.loop.Do(s.config.Tasks.Context(), s.rules.Hurry) }

// Carried says that a leg of a deal is in its target, at an index if that is a ledger.
func (s *Service) Carried(ctx context.Context, leg protocols.LegID, index uint64) error {
	return s.loop.Do(ctx, func() { s.rules.Carried(leg, index) })
}

// Recovery returns the replica's, as of its last sync.
func (s *Service) Recovery() replica.Recovery { return *s.rules.recovery.Load() }

// Connected is [links.Listener].
func (s *Service) Connected(member identity.Member) {
	s.loop.Connected(member)
	s.config.Connected(member)
}

// Receive is [links.Listener].
func (s *Service) Receive(in links.Incoming) error {
	return s.loop.Receive(in.From, in.Size, func() (*replica.Message, error) { return s.read(in) })
}

func (s *Service) read(in links.Incoming) (*replica.Message, error) {
	data, err := in.Read()
	if err != nil {
		return nil, err
	}
	channel := replica.Channel(in.Channel)
	message, err := replica.Decode(s.config.Me.Committee(), channel, data)
	if err != nil {
		return nil, links.BadFrameError{Cause: err}
	}
	if channel == replica.Progress {
		s.config.Lag.ReportProgress(in.From, message.Progress())
	}
	return message, nil
}

// A timedStore measures its commits.
type timedStore struct {
	*store.Store
	seconds prometheus.Observer
}

func (s timedStore) Commit() error {
	began := time.Now()
	err := s.Store.Commit()
	s.seconds.Observe(time.Since(began).Seconds())
	return err
}
