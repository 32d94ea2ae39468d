// Package courier carries the legs of matched deals to their targets, for coordinating servers and
// helpers alike. It keeps trying for as long as it runs; whoever runs it remembers what is left.
package courier

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/helpers"
)

const (
	// maxCarrying is how many legs are on their way at once by one route, and maxWorkers by all. Routes
	// share those equally, and each may always have one, so a target that is down holds up no other.
	maxCarrying = 128
	maxWorkers  = 512
	// maxProblems is how many legs' problems are remembered.
	maxProblems = 4096
	// An attempt may take firstPatience. That doubles with each failure up to maxPatience, and then
	// the leg goes to the back of the queue, so carriers that began in different orders still meet.
	firstPatience = 2 * time.Second
	maxPatience   = 30 * time.Second
	// A large record gets timePerByte more, or on a thin link it would be sent again and again. A target that is a
	// cluster gives up sooner if no bytes move.
	timePerByte = time.Second / (2 << 10)
	// retryPause is the least that a failed attempt takes.
	retryPause = time.Second
)

// Config is what a courier is made from.
type Config struct {
	// Home lists the other clusters that legs may be carried to. No other is ever dialled.
	Home    configs.Home
	Cluster *configs.Cluster
	// Client, if it is set, is one of that cluster that keeps up with its members. The courier does not close it.
	Client  *client.Client
	Key     *identity.Key
	Targets []client.Target
	// Load returns the acceptance of one leg of a matched deal, with its record.
	Load func(context.Context, protocols.LegID) (deal.Acceptance, []byte, error)
	// Votes returns the votes to bring with each leg of a deal. If it is nil, only the courier's own goes.
	Votes func(*deal.Terms) ([]helpers.Vote, error)
	// Done is told that a leg is in its target. If it fails, the leg is carried again.
	Done func(ctx context.Context, leg protocols.LegID, index uint64) error
}

// A Courier is safe for concurrent use.
type Courier struct {
	Config
	directory directory
	ctx       context.Context
	stop      context.CancelFunc
	workers   sync.WaitGroup

	mu sync.Mutex
	// routes has only those with legs to carry, and working counts their workers.
	routes   map[route]*queue
	working  int
	problems map[protocols.LegID]string
}

// A route leads to one kind of object in one target.
type route struct {
	target identity.ClusterID
	kind   protocols.Kind
}

type queue struct {
	route
	jobs    []job
	workers int
}

// A job is small, as many may wait for a target that is down. Its terms are loaded for each attempt.
type job struct {
	leg      protocols.LegID
	patience time.Duration
}

// New returns a courier with nothing to carry. It holds no resources until it has.
func New(c Config) *Courier {
	courier := &Courier{Config: c, routes: map[route]*queue{}, problems: map[protocols.LegID]string{}}
	courier.directory = directory{Config: c, clusters: map[identity.ClusterID]listed{}}
	courier.ctx, courier.stop = context.WithCancel(context.Background())
	return courier
}

// Close gives up what is on its way, and waits until no callback is running.
func (c *Courier) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.workers.Wait()
	c.directory.close()
}

// Knows reports whether legs can be carried to a target.
func (c *Courier) Knows(target identity.ClusterID) bool { return c.directory.knows(target) }

// MayBind returns a test of whether a promise may be a target's own, or nil if legs cannot be carried there.
func (c *Courier) MayBind(id identity.ClusterID) func(*deal.Terms, deal.Promise) bool {
	t, err := c.directory.find(id)
	if err != nil {
		return nil
	}
	return func(terms *deal.Terms, p deal.Promise) bool { return t.isBehind(p) || t.Binds(terms, p) }
}

// Carry queues the undelivered legs of a matched deal. It never waits.
func (c *Courier) Carry(match deal.Match) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, l := range match.Terms.Legs {
		if match.Delivered.Has(i) || c.ctx.Err() != nil {
			continue
		}
		to := route{l.Target, l.Into.Kind}
		if c.routes[to] == nil {
			c.routes[to] = &queue{route: to}
		}
		q := c.routes[to]
		q.jobs = append(q.jobs, job{protocols.LegID{Deal: match.Terms.ID(), Number: uint8(i)}, firstPatience})
		c.addWorker(q)
	}
}

// share returns how many workers one route may have.
func (c *Courier) share() int { return max(1, min(maxCarrying, maxWorkers/len(c.routes))) }

// addWorker starts one, if the route may have another.
func (c *Courier) addWorker(q *queue) {
	if q.workers >= c.share() || q.workers > 0 && c.working >= maxWorkers {
		return
	}
	q.workers++
	c.working++
	c.workers.Go(func() { c.work(q) })
}

// Problems returns, for each of a deal's legs, why the last attempt to carry it failed.
func (c *Courier) Problems(id protocols.DealID, legs int) []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	problems := make([]string, legs)
	for i := range problems {
		problems[i] = c.problems[protocols.LegID{Deal: id, Number: uint8(i)}]
	}
	return problems
}

func (c *Courier) work(q *queue) {
	for j, more := c.next(q); more; j, more = c.next(q) {
		pause := time.After(retryPause)
		err := c.attempt(q.target, j)
		c.noteProblem(j.leg, err)
		if err == nil || errors.Is(err, deal.ErrUnpromised) {
			continue
		}
		select {
		case <-pause:
		case <-c.ctx.Done():
		}
		c.mu.Lock()
		q.jobs = append(q.jobs, job{j.leg, min(2*j.patience, maxPatience)})
		c.mu.Unlock()
	}
}

// noteProblem records how an attempt ended. To make room it forgets any other leg's problem, which that
// leg's next attempt brings back.
func (c *Courier) noteProblem(leg protocols.LegID, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.problems, leg)
	if err == nil {
		return
	}
	for other := range c.problems {
		if len(c.problems) < maxProblems {
			break
		}
		delete(c.problems, other)
	}
	c.problems[leg] = protocols.Printable(brief(err))
}

// brief leaves the peer IDs out of a cluster's error, so that it fits in a status.
func brief(err error) string {
	failure, ok := errors.AsType[*client.ClusterError](err)
	if !ok || len(failure.Servers) == 0 {
		return err.Error()
	}
	var parts []string
	for _, s := range failure.Servers {
		parts = append(parts, s.Name+": "+s.Problem)
	}
	return failure.Kind.Error() + " (" + strings.Join(parts, "; ") + ")"
}

// next returns a job, or else retires the worker.
func (c *Courier) next(q *queue) (j job, more bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(q.jobs) == 0 || q.workers > c.share() || c.ctx.Err() != nil {
		q.workers--
		c.working--
		if q.workers == 0 {
			delete(c.routes, q.route)
		}
		return job{}, false
	}
	j = q.jobs[0]
	q.jobs = q.jobs[1:]
	if len(q.jobs) > 0 {
		c.addWorker(q) // Other routes may have made room since these jobs came.
	}
	return j, true
}

func (c *Courier) attempt(to identity.ClusterID, j job) error {
	ctx, cancel := context.WithTimeout(c.ctx, j.patience)
	defer cancel()
	target, err := c.directory.find(to)
	if err != nil {
		return err
	}
	parcel, err := c.pack(ctx, target, j.leg)
	if err != nil {
		return err
	}
	ctx, cancel = context.WithTimeout(c.ctx, j.patience+time.Duration(len(parcel.Record))*timePerByte)
	defer cancel()
	index, err := c.deliver(ctx, target, parcel)
	if err != nil {
		return err
	}
	return c.Done(c.ctx, j.leg, index)
}

func (c *Courier) pack(ctx context.Context, to target, leg protocols.LegID) (*deal.Parcel, error) {
	acceptance, record, err := c.Load(ctx, leg)
	if err != nil {
		return nil, err
	}
	coordinator := c.Cluster.Committee()
	if acceptance.Terms.Helpers != nil {
		coordinator = nil
	}
	load := func(number int) (deal.Acceptance, []byte, error) {
		if number == int(leg.Number) {
			return acceptance, record, nil
		}
		return c.Load(ctx, protocols.LegID{Deal: leg.Deal, Number: uint8(number)})
	}
	var updateErr error
	update := sync.OnceFunc(func() { _, updateErr = to.client.Update(ctx) })
	binds := func(t *deal.Terms, p deal.Promise) bool {
		if to.isBehind(p) {
			update()
		}
		return to.Binds(t, p)
	}
	parcel, err := deal.Pack(c.Key, coordinator, acceptance.Terms, int(leg.Number), binds, load)
	if err != nil && updateErr != nil { // The promise may yet prove good.
		return nil, updateErr
	}
	return parcel, err
}

// deliver brings a parcel once for each vote. They go all at once, since a target may keep each waiting
// until it has the rest. Any one success means that the leg has landed.
func (c *Courier) deliver(ctx context.Context, target client.Target, parcel *deal.Parcel) (uint64, error) {
	if c.Votes == nil {
		return target.Deliver(ctx, parcel)
	}
	votes, err := c.Votes(parcel.Terms)
	if err != nil {
		return 0, err
	}
	type result struct {
		index uint64
		err   error
	}
	results := make(chan result, len(votes))
	var calls sync.WaitGroup
	defer calls.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for _, vote := range votes {
		p := *parcel
		p.Carrier = vote.Helper
		p.Vote = vote.Signature
		calls.Go(func() {
			index, err := target.Deliver(ctx, &p)
			results <- result{index, err}
		})
	}
	var last result
	for range votes {
		last = <-results
		if last.err == nil {
			break
		}
	}
	return last.index, last.err
}
