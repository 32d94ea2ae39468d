// Package ordering ties the ordered ledgers to a server's links and its log.
package ordering

import (
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/changes"
	"github.com/bdso-project/bdso/node/internal/links"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/metrics"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/ordered"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/replica"
)

var log = logging.Logger("bdso/node")

// orderedOutbox is how many bytes may wait to be sent on one stream to one member. Past that frames are dropped.
const orderedOutbox = 8 << 20

// smartBFTVoting is where a member that has not been upgraded sends its votes. They are thrown away; but unless it
// can open that stream, it sends nothing on its relay stream either.
const smartBFTVoting protocol.ID = "/bdso/ordered/consensus/1.0.0"

func channelOf(c ordered.Channel) links.Channel {
	return links.Channel{Protocol: protocol.ID(c.Protocol()), MaxFrame: replica.MaxOrderFrame, Outbox: orderedOutbox}
}

// OfferVoting opens the streams between upgraded members.
func OfferVoting(mesh *links.Mesh) links.Network {
	spec := links.Spec{Purpose: " for ordered ledgers"}
	for c := range ordered.Channels {
		spec.Channels = append(spec.Channels, channelOf(c))
	}
	return mesh.Offer(spec)
}

// OfferRelay opens the streams to members that still run SmartBFT.
func OfferRelay(mesh *links.Mesh) links.Network {
	mesh.Accept(smartBFTVoting, func(_ links.Greeter, s *transport.Stream) {
		if err := s.Welcome(); err == nil {
			_, _ = io.Copy(io.Discard, s)
		}
	})
	return mesh.Offer(links.Spec{Quiet: true, Channels: []links.Channel{channelOf(ordered.SmartBFT)}})
}

// Config is what a service is made from.
type Config struct {
	Me   membership.Membership
	Home configs.Home
	// Store is for ordered ledgers alone.
	Store         *store.Store
	Voting, Relay links.Network
	Tasks         *tasks.Group
	Metrics       *metrics.Metrics
	Changes       *changes.Feed
	// Recovery and Hold return those of the server's replica.
	Recovery func() replica.Recovery
	Hold     func() replica.Hold
	// Arriving is [links.Mesh.Arriving].
	Arriving func() identity.MemberSet
}

// A Service is an [ordered.Service] within a server.
type Service struct {
	*ordered.Service
	me    membership.Membership
	tasks *tasks.Group
	// logged is how ordering stood when the log last told of it.
	logged replica.OrderHealth
}

// New reads the service's state. It sends nothing until [Service.Start].
func New(c Config) (*Service, error) {
	service, err := ordered.New(ordered.Config{
		Committee: c.Me.Committee(),
		Key:       c.Me.Key,
		Store:     c.Store,
		LogDir:    filepath.Join(c.Home.OrderedPath(), store.LogsDir),
		Fail:      c.Tasks.Stop,
		Recovery:  c.Recovery,
		Hold:      c.Hold,
		Arriving:  c.Arriving,
		Applied: func(records int) {
			c.Metrics.OrderedEntries.Add(float64(records))
			c.Changes.Publish(records)
		},
		Send: func(to identity.MemberSet, channel ordered.Channel, data []byte) {
			c.Voting.Send(links.Frame{To: to, Channel: int(channel), Data: data})
		},
		SendSmartBFT: func(to identity.MemberSet, data []byte) { c.Relay.Send(links.Frame{To: to, Data: data}) },
	})
	if err != nil {
		return nil, fmt.Errorf("cannot read data directory %s: %w", c.Home.OrderedPath(), err)
	}
	c.Tasks.OnStop(service.Close)
	c.Voting.Listen(votingListener{service})
	c.Relay.Listen(relayListener{service})
	return &Service{Service: service, me: c.Me, tasks: c.Tasks}, nil
}

// Start sets the service going, until the tasks stop.
func (s *Service) Start() {
	s.Service.Start()
	s.tasks.Every(time.Second, s.logChanges)
}

type votingListener struct{ service *ordered.Service }

func (l votingListener) Connected(member identity.Member) { l.service.Connected(member) }

func (l votingListener) Receive(in links.Incoming) error {
	return receive(l.service, ordered.Channel(in.Channel), in)
}

type relayListener struct{ service *ordered.Service }

func (relayListener) Connected(identity.Member) {}

func (l relayListener) Receive(in links.Incoming) error {
	return receive(l.service, ordered.SmartBFT, in)
}

func receive(service *ordered.Service, channel ordered.Channel, in links.Incoming) error {
	frame, err := in.Read()
	if err != nil {
		return err
	}
	if err := service.Receive(in.From, channel, frame); err != nil {
		return links.BadFrameError{Cause: err}
	}
	return nil
}

func (s *Service) logChanges() {
	name := s.me.Name()
	last := s.logged
	now := s.Health()
	s.logged = now
	switch {
	case now.Problem == last.Problem:
	case now.Problem == "":
		log.Infof("%s: its ordered ledgers are in order again", name)
	case now.Forked:
		log.Errorf("%s: %s", name, now.Problem)
	default:
		log.Warnf("%s: %s", name, now.Problem)
	}
	if now.Dissenters&^last.Dissenters != 0 {
		log.Warnf("%s: other ordered ledgers than its own are reported by %s", name, s.names(now.Dissenters))
	}
	if now.Rival != last.Rival {
		log.Errorf("%s: a quorum has certified another decision than this server's at height %d", name, now.Rival)
	}
}

func (s *Service) names(members identity.MemberSet) string {
	var names []string
	for m := range members.Members() {
		names = append(names, s.me.NameOf(m))
	}
	return strings.Join(names, ", ")
}
