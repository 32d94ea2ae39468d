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
)

const (
	// maxCarrying is how many legs are on their way at once to one kind of object in one target. A
	// target that is down holds up no other.
	maxCarrying = 128
	// An attempt may take firstPatience. That doubles with each failure up to maxPatience, and then
	// the leg goes to the back of the queue, so carriers that began in different orders still meet.
	firstPatience = 2 * time.Second
	maxPatience   = 30 * time.Second
	// retryPause is the least that a failed attempt takes.
	retryPause = time.Second
)

// Config is what a courier is made from.
type Config struct {
	// Home lists the other clusters that legs may be carried to. No other is ever dialled.
	Home    configs.Home
	Cluster *configs.Cluster
	Key     *identity.Key
	Targets []client.Target
	// Load returns the acceptance of one leg of a matched deal, with its record.
	Load func(context.Context, protocols.LegID) (deal.Acceptance, []byte, error)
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

	mu       sync.Mutex
	routes   map[route]*queue
	problems map[protocols.LegID]string
}

type route struct {
	target identity.ClusterID
	kind   protocols.Kind
}

type queue struct {
	jobs    []job
	workers int
}

type job struct {
	terms    *deal.Terms
	leg      int
	patience time.Duration
}

func (j job) id() protocols.LegID { return protocols.LegID{Deal: j.terms.ID(), Number: uint8(j.leg)} }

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
			c.routes[to] = new(queue)
		}
		q := c.routes[to]
		if q.jobs = append(q.jobs, job{match.Terms, i, firstPatience}); q.workers < maxCarrying {
			q.workers++
			c.workers.Go(func() { c.work(q) })
		}
	}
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
		err := c.attempt(j)
		c.mu.Lock()
		if delete(c.problems, j.id()); err != nil {
			c.problems[j.id()] = protocols.Printable(brief(err))
		}
		c.mu.Unlock()
		if err == nil || errors.Is(err, deal.ErrUnpromised) {
			continue
		}
		select {
		case <-pause:
		case <-c.ctx.Done():
		}
		c.mu.Lock()
		q.jobs = append(q.jobs, job{j.terms, j.leg, min(2*j.patience, maxPatience)})
		c.mu.Unlock()
	}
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
	if len(q.jobs) == 0 || c.ctx.Err() != nil {
		q.workers--
		return job{}, false
	}
	j, q.jobs[0], q.jobs = q.jobs[0], job{}, q.jobs[1:]
	return j, true
}

func (c *Courier) attempt(j job) error {
	ctx, cancel := context.WithTimeout(c.ctx, j.patience)
	defer cancel()
	target, err := c.directory.find(j.terms.Legs[j.leg].Target)
	if err != nil {
		return err
	}
	coordinator := c.Cluster.Committee()
	if j.terms.Helpers != nil {
		coordinator = nil
	}
	parcel, err := deal.Pack(c.Key, coordinator, j.terms, j.leg, target.Binds, func(leg int) (deal.Acceptance, []byte, error) {
		return c.Load(ctx, job{terms: j.terms, leg: leg}.id())
	})
	if err != nil {
		return err
	}
	index, err := target.Deliver(ctx, parcel)
	if err != nil {
		return err
	}
	return c.Done(c.ctx, j.id(), index)
}
