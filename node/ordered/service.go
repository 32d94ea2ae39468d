// Package ordered runs the ordered ledgers: multi-writer ledgers whose order comes from consensus.
// The rules are a [replica.Orderer]. This package gives them a loop and a store of their
// own, so nothing else in a server waits for them.
package ordered

import (
	"fmt"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/quota"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

var log = logging.Logger("bdso/ordered")

const (
	// memberInbox is how many bytes of one member's messages may wait for the loop. Past that its
	// streams are not read.
	memberInbox = 8 << 20
	// queuedPerKey and queuedInAll bound the cost of the requests that wait for the loop.
	queuedPerKey = 8 << 20
	queuedInAll  = 64 << 20
)

// Config is what a service is made from.
type Config struct {
	Committee *identity.Committee
	Key       *identity.Key
	// Store is for this service alone. LogDir is where SmartBFT kept its log, which [New] takes over
	// and removes.
	Store  *store.Store
	LogDir string
	// Send queues a frame for some other members, or drops it. It must not wait.
	Send func(to identity.MemberSet, channel Channel, frame []byte)
	// Applied is told whenever decisions have been synced, with how many records they added.
	Applied func(records int)
	// Fail is told if the store fails or is damaged.
	Fail func(error)
	// SendSmartBFT is like Send, for the relay stream of a member that has not been upgraded. Pass what
	// such a member relays to [Service.Receive], on the channel [SmartBFT]. If it is nil, none is followed.
	SendSmartBFT func(to identity.MemberSet, frame []byte)
	// Recovery returns that of the server's replica. If it is nil, the service never takes its disk for lost.
	Recovery func() replica.Recovery
	// Arriving returns the members from which a slow frame is arriving. If it is nil, no link is taken for slow.
	Arriving func() identity.MemberSet
	// Hold returns that of the server's replica, as of its last sync. If it is nil, the members never change.
	Hold func() replica.Hold
}

// A Service is one server's part in the ordered ledgers. It is safe for concurrent use.
type Service struct {
	Config
	orderer *replica.Orderer
	loop    *loop.Loop[*replica.OrderMessage]
	tasks   *tasks.Group
	queued  *quota.Quota
	health  healthBoard
}

// New reads the service's state. It sends nothing until [Service.Start].
func New(c Config) (*Service, error) {
	committed, err := readCommitted(c.LogDir)
	if err != nil {
		return nil, err
	}
	config := replica.OrdererConfig{Committee: c.Committee, Key: c.Key, Storage: c.Store, Committed: committed}
	config.AwaitLife = c.Recovery != nil
	config.Clock = time.Now
	if c.Hold != nil {
		config.Hold = c.Hold()
	}
	orderer, err := replica.NewOrderer(config, c.Store.Commit)
	if err != nil {
		return nil, err
	}
	if err := c.Store.Commit(); err != nil {
		return nil, err
	}
	if err := removeLog(c.LogDir); err != nil {
		return nil, fmt.Errorf("cannot remove SmartBFT's log: %w", err)
	}
	s := &Service{Config: c, orderer: orderer, tasks: tasks.NewGroup(), queued: quota.New(queuedPerKey, queuedInAll)}
	s.health.publish(orderer.Health())
	s.loop = loop.New(s.tasks.Context(), loop.Config[*replica.OrderMessage]{
		Rules:       rules{Orderer: orderer, config: c, health: &s.health},
		Store:       c.Store,
		Members:     c.Committee.N(),
		MemberBytes: memberInbox,
		Writes:      queuedInAll / protocols.RequestOverhead, // The quota is full first, so that Submit never waits.
	})
	return s, nil
}

// Start sets the service going.
func (s *Service) Start() {
	s.tasks.Go(func() {
		if err := s.loop.Run(); err != nil {
			s.Fail(err)
		}
	})
}

// Close stops the service. Its store stays open.
func (s *Service) Close() {
	s.tasks.Stop(nil)
	s.tasks.Wait()
}

// Submit takes a request that this server's rules allow. It passes reply "accepted", and later the
// outcome; or else the outcome at once. A request is appended once, however often it is submitted.
// Reply must not wait, and Submit never does.
func (s *Service) Submit(request *protocols.Request, reply func(*pb.Reply)) {
	hasRoom := s.queued.Take(request.Author, request.Cost())
	if !hasRoom {
		reply(protocols.Refuse(protocols.Overloaded, "too many bytes are waiting to be ordered").Reply())
		return
	}
	taken := func() { s.queued.Return(request.Author, request.Cost()) }
	s.loop.Submit(&loop.Write{Request: request, Reply: reply, Taken: taken})
}

// Receive takes a frame from the member at the other end of an authenticated connection.
// It may wait, which holds that member's stream back. An error marks the frame as bad.
func (s *Service) Receive(from identity.Member, channel Channel, frame []byte) error {
	message, err := s.orderer.Decode(from, replica.OrderChannel(channel), frame)
	if err != nil {
		return err
	}
	decoded := func() (*replica.OrderMessage, error) { return message, nil }
	_ = s.loop.Receive(from, message.Cost(), decoded) // It fails only if the service has stopped.
	return nil
}

// Connected says that a member can be sent to again. It may have missed the messages that
// the present proposal is waiting on.
func (s *Service) Connected(member identity.Member) { s.loop.Connected(member) }

// Wake says that the hold has changed. It never waits.
func (s *Service) Wake() { s.loop.Wake() }

// Check verifies that a quorum has signed every decision in a service's store.
func Check(storage protocols.Reader, committee *identity.Committee) error {
	return replica.CheckOrder(storage, committee)
}
