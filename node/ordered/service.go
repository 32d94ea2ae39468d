// Package ordered runs the ordered ledgers: multi-writer ledgers whose order comes from consensus.
// The rules are a [replica.Orderer]. This package gives them a goroutine, a clock and a store of their
// own, so nothing else in a server waits for them.
package ordered

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	logging "github.com/ipfs/go-log/v2"
	"golang.org/x/sync/semaphore"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/quota"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

var log = logging.Logger("bdso/ordered")

const (
	// memberInbox is how many bytes of one member's messages may wait for the loop. Past that its
	// streams are not read. Each counts at least minMessageCost.
	memberInbox    = 8 << 20
	minMessageCost = 32 << 10
	// queuedPerKey and queuedInAll bound the cost of the requests that wait for the loop.
	queuedPerKey = 8 << 20
	queuedInAll  = 64 << 20
	// maxWaiters is how many calls may wait for one request.
	maxWaiters = 2 * identity.MaxMembers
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
}

// A Service is one server's part in the ordered ledgers. It is safe for concurrent use.
type Service struct {
	Config
	loop loop

	// inputs and connected are what waits for the loop, and wake tells it of that. The second is a set,
	// so that a member cannot grow a queue by reconnecting.
	mu        sync.Mutex
	inputs    []input
	connected identity.MemberSet
	wake      chan struct{}
	inboxes   []*semaphore.Weighted
	queued    *quota.Quota

	health atomic.Pointer[stampedHealth]

	ctx  context.Context
	stop context.CancelFunc
	wg   sync.WaitGroup
}

// An input is a client's request, or else a member's message.
type input struct {
	request *protocols.Request
	reply   func(*pb.Reply)
	from    identity.Member
	message *replica.OrderMessage
}

// New reads the service's state. It sends nothing until [Service.Start].
func New(c Config) (*Service, error) {
	committed, err := readCommitted(c.LogDir)
	if err != nil {
		return nil, err
	}
	config := replica.OrdererConfig{Committee: c.Committee, Key: c.Key, Storage: c.Store, Committed: committed}
	config.AwaitLife = c.Recovery != nil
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
	s := &Service{Config: c, wake: make(chan struct{}, 1), queued: quota.New(queuedPerKey, queuedInAll)}
	s.loop = loop{orderer: orderer, waiters: map[protocols.Digest][]func(*pb.Reply){}}
	for range c.Committee.N() {
		s.inboxes = append(s.inboxes, semaphore.NewWeighted(memberInbox))
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.publishHealth()
	return s, nil
}

// Start sets the service going.
func (s *Service) Start() { s.wg.Go(s.run) }

// Close stops the service. Its store stays open.
func (s *Service) Close() {
	s.stop()
	s.wg.Wait()
}

// Submit takes a request that this server's rules allow. It passes reply "accepted", and later the
// outcome; or else the outcome at once. A request is appended once, however often it is submitted.
// Reply must not wait, and Submit never does.
func (s *Service) Submit(request *protocols.Request, reply func(*pb.Reply)) {
	if !s.queued.Take(request.Author, request.Cost()) {
		reply(protocols.Refuse(protocols.Overloaded, "too many bytes are waiting to be ordered").Reply())
		return
	}
	s.post(input{request: request, reply: reply})
}

// Receive takes a frame from the member at the other end of an authenticated connection.
// It may wait, which holds that member's stream back. An error marks the frame as bad.
func (s *Service) Receive(from identity.Member, channel Channel, frame []byte) error {
	message, err := s.loop.orderer.Decode(from, replica.OrderChannel(channel), frame)
	if err != nil {
		return err
	}
	if s.inboxes[from].Acquire(s.ctx, costOf(message)) == nil {
		s.post(input{from: from, message: message})
	}
	return nil
}

func costOf(message *replica.OrderMessage) int64 {
	return int64(min(max(message.Cost(), minMessageCost), memberInbox))
}

// Connected says that a member can be sent to again. It may have missed the messages that
// the present proposal is waiting on.
func (s *Service) Connected(member identity.Member) {
	s.mu.Lock()
	s.connected = s.connected.With(member)
	s.mu.Unlock()
	s.signal()
}

func (s *Service) post(in input) {
	s.mu.Lock()
	s.inputs = append(s.inputs, in)
	s.mu.Unlock()
	s.signal()
}

func (s *Service) signal() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Check verifies that a quorum has signed every decision in a service's store.
func Check(storage protocols.Reader, committee *identity.Committee) error {
	return replica.CheckOrder(storage, committee)
}
