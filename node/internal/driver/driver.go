// Package driver does the I/O of whoever applies a plan. The rules are a [replica.Driver].
package driver

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

const (
	tick = time.Second / protocols.TicksPerSecond
	// A server is asked again after slowPause, or after quickPause while writes are paused.
	slowPause  = 100 * time.Millisecond
	quickPause = 5 * time.Millisecond
	// reachPatience is the longest that the old members get to answer. One that is in an attempt is out of it by then.
	reachPatience = 12 * time.Second
)

// Config says which plan to apply.
type Config struct {
	// Cluster is in the epoch that the plan follows. Servers are the plan's.
	Cluster *configs.Cluster
	Plan    *replica.Plan
	Servers []configs.Server
	Key     *identity.Key
	// Patience is how long a step may go without progress.
	Patience time.Duration
	Progress func(step string)
	// Follow is given any later committee that a server proves, and Outdated is closed once it has had one.
	Follow   func(*identity.Committee) error
	Outdated <-chan struct{}
}

type run struct {
	Config
	host host.Host

	mu    sync.Mutex
	rules *replica.Driver
	// problems has why each server's latest word was no good reply.
	problems map[identity.PublicKey]error
	// told is the last step that was told of, and is no end.
	told replica.ChangeStep
}

// Run returns nil once the epoch is over, whichever plan has ended it. Otherwise the error is a [*Stall], or the
// context's.
func Run(ctx context.Context, c Config) (err error) {
	r := &run{Config: c, rules: replica.NewDriver(c.Plan, c.Key), problems: map[identity.PublicKey]error{}}
	r.host, err = transport.NewHost(identity.GenerateKey(), c.Cluster)
	if err != nil {
		return err
	}
	defer r.host.Close()
	for _, s := range c.Servers {
		r.host.Peerstore().AddAddrs(s.Key.PeerID(), s.Addresses, peerstore.PermanentAddrTTL)
	}
	var askers sync.WaitGroup
	defer askers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.Progress(stepTexts[r.told])
	for _, server := range r.rules.Servers() {
		askers.Go(func() { r.keepAsking(ctx, server) })
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for err == nil {
		select {
		case <-ticker.C:
			err = r.tick()
		case <-c.Outdated:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}

func (r *run) tick() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rules.Tick()
	r.noteStep()
	step, ticks := r.rules.Step()
	patience := r.Patience
	if step == replica.Reaching {
		patience = min(patience, reachPatience)
	} else if step > replica.Teaching { // The servers have a clock of their own.
		patience = max(patience, reachPatience)
	}
	if stall := r.refusal(); stall != nil && step <= replica.Teaching {
		return stall
	}
	if step >= replica.CalledOff || time.Duration(ticks)*tick > patience {
		return r.stall(step)
	}
	return nil
}

// noteStep tells of a step as it begins.
func (r *run) noteStep() {
	if step, _ := r.rules.Step(); step != r.told && step < replica.CalledOff {
		r.told = step
		if late := r.rules.Awaited(); step == replica.Pausing && len(late) > 0 {
			r.Progress("going ahead without " + r.describe(late) + ": each counts among the f until it has caught up")
		}
		r.Progress(stepTexts[step])
	}
}

func (r *run) keepAsking(ctx context.Context, server identity.PublicKey) {
	for ; ctx.Err() == nil; sleep(ctx, slowPause/2) {
		err := r.converse(ctx, server)
		if transport.IsLaterEpoch(err) {
			r.follow(ctx, server)
		}
		r.mu.Lock()
		r.problems[server] = err
		r.mu.Unlock()
	}
}

// converse asks a server again and again, until their stream fails.
func (r *run) converse(ctx context.Context, server identity.PublicKey) error {
	hello := transport.ClientHello(r.Cluster.ID(), r.Cluster.Epoch(), r.Key, r.host.ID())
	s, err := transport.Open(ctx, r.host, server.PeerID(), transport.ReadProtocol, hello)
	if err != nil {
		return err
	}
	defer s.Abort()
	defer context.AfterFunc(ctx, s.Abort)()
	for ctx.Err() == nil {
		r.mu.Lock()
		query := r.rules.Ask()
		r.mu.Unlock()
		reply, err := s.Call(query)
		if err != nil {
			return err
		}
		pause, err := r.hear(server, reply)
		if err != nil {
			return err
		}
		sleep(ctx, pause)
	}
	return ctx.Err()
}

func (r *run) hear(server identity.PublicKey, reply *pb.Reply) (pause time.Duration, _ error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.rules.Hear(server, reply); err != nil {
		return 0, err
	}
	r.noteStep()
	step, _ := r.rules.Step()
	if step < replica.CalledOff { // Afterwards it is asked less, and so may refuse less.
		delete(r.problems, server)
	}
	if step <= replica.Teaching {
		return slowPause / 4, nil
	}
	return quickPause, nil
}

func (r *run) follow(ctx context.Context, server identity.PublicKey) {
	directory, err := transport.FetchDirectory(ctx, r.host, server.PeerID())
	if err != nil {
		return
	}
	if theirs, err := configs.ParseCluster(directory.GetClusterFile()); err == nil {
		_ = r.Follow(theirs.Committee())
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

func isInvalid(err error) bool {
	refusal, ok := errors.AsType[*protocols.Refusal](err)
	return ok && refusal.Code == protocols.Invalid
}
