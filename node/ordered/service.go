// Package ordered runs the ordered ledgers: multi-writer ledgers whose order comes from
// the SmartBFT consensus library. It is the only package that imports SmartBFT. It has a
// store, streams and goroutines of its own, so nothing else in a server waits for it.
package ordered

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
)

var log = logging.Logger("bdso/ordered")

// A Channel is one kind of traffic between members, on a stream of its own.
type Channel int

// The channels. SmartBFT's own messages go by consensusChannel, and all else by relayChannel.
const (
	consensusChannel Channel = iota
	relayChannel
	// Channels is how many there are.
	Channels
)

// Protocol returns the channel's libp2p protocol ID.
func (c Channel) Protocol() string {
	return [...]string{"/bdso/ordered/consensus/1.0.0", "/bdso/ordered/relay/1.0.0"}[c]
}

// MaxFrame returns the size of the channel's largest frame in a cluster of n, in bytes.
func (c Channel) MaxFrame(n int) int {
	if c == consensusChannel { // A new view carries two proposals from each member.
		return 2 * n * maxDecision
	}
	return 2 * maxDecision
}

// Config is what a service is made from.
type Config struct {
	Committee *identity.Committee
	Key       *identity.Key
	// Store is for this service alone. LogDir is where it keeps SmartBFT's log.
	Store  *store.Store
	LogDir string
	// Send queues a frame for some other members, or drops it. It must not wait.
	Send func(to identity.MemberSet, channel Channel, frame []byte)
	// Applied is told whenever decisions have been synced, with how many records they added.
	Applied func(records int)
	// Fail is told if the store fails or is damaged.
	Fail func(error)
}

// A Service is one server's part in the ordered ledgers. It is safe for concurrent use.
type Service struct {
	Config
	self   identity.Member
	others identity.MemberSet

	pool       *pool
	admissions *admissions
	chain      *chain
	follower   *follower
	ballot     ballot
	// pacers is indexed by member. The one at this server's own place is idle.
	pacers []*pacer
	// engine is nil while SmartBFT is starting, or after it has given up.
	engine atomic.Pointer[engine]

	ctx  context.Context
	stop context.CancelFunc
	wg   sync.WaitGroup
}

// New reads the service's state. It sends nothing until [Service.Start].
func New(c Config) (*Service, error) {
	self, isMember := c.Committee.Member(c.Key.Public())
	if !isMember {
		return nil, errors.New("the key is not a member's")
	}
	s := &Service{Config: c, self: self, others: c.Committee.All().Without(self)}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.pool, s.admissions, s.follower = newPool(s), newAdmissions(s), newFollower(s)
	for m := range c.Committee.All().Members() {
		s.pacers = append(s.pacers, &pacer{Service: s, from: m, wake: make(chan struct{}, 1)})
	}
	var err error
	s.chain, err = openChain(s)
	return s, err
}

// Start sets the service going.
func (s *Service) Start() {
	s.wg.Go(s.supervise)
	s.wg.Go(s.admissions.run)
	s.wg.Go(s.follower.run)
	s.wg.Go(s.keepTime)
	for m := range s.others.Members() {
		go s.pacers[m].run() // Not waited for: an engine that has given up may hold it for good.
	}
}

// Close stops the service. Its store stays open.
func (s *Service) Close() {
	s.stop()
	s.wg.Wait()
	s.chain.close()
}

// supervise runs SmartBFT, and starts it again from the disk whenever it gives up.
func (s *Service) supervise() {
	for s.ctx.Err() == nil {
		e := newEngine(s)
		err := e.run(s.LogDir)
		if s.ctx.Err() == nil {
			log.Errorf("ordered ledgers have stopped, and will start again: %s", protocols.Printable(err.Error()))
			s.sleep(restartPause)
		}
	}
}

func (s *Service) keepTime() {
	for s.sleep(heightPeriod) {
		s.follower.announce()
		s.pool.expire()
	}
}

// sleep reports whether the service is still running afterwards.
func (s *Service) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-s.ctx.Done():
		return false
	}
}

// Connected says that a member can be sent to again. It may have missed the messages that
// the present proposal is waiting on.
func (s *Service) Connected(member identity.Member) {
	if e := s.engine.Load(); e != nil {
		e.resend(member)
	}
}

// Height returns how many decisions this server has stored.
func (s *Service) Height() uint64 { return s.chain.height.Load() }

// Leading reports whether this server takes itself for the leader.
func (s *Service) Leading() bool {
	e := s.engine.Load()
	return e != nil && e.bft.GetLeaderID() == idOf(s.self)
}

// SmartBFT numbers its nodes from 1.
func idOf(m identity.Member) uint64 { return uint64(m) + 1 }

func memberOf(committee *identity.Committee, id uint64) (identity.Member, bool) {
	return identity.Member(id - 1), id >= 1 && id <= uint64(committee.N())
}
