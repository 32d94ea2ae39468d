package replica

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

// gathering tracks what the broadcast's tasks still lack, so that storage is
// asked about each request once and not at every flush.
type gathering struct {
	tasks []brb.Task
	jobs  map[protocols.Digest]*job
	// lacking has each request that some job waits for.
	lacking map[protocols.Digest]lack
	round   uint64
}

type lack struct {
	jobs int
	// allowers are the members that say that they allow the request.
	allowers identity.MemberSet
}

// A job is the gathering for one batch.
type job struct {
	// missing includes every request of the batch that is lacking.
	missing []wanted
	since   protocols.Tick
	// fetchAt is when they may be fetched for the sake of an echo.
	fetchAt protocols.Tick
	round   uint64
}

type wanted struct {
	digest protocols.Digest
	fresh  bool
}

func newGathering() gathering {
	return gathering{jobs: map[protocols.Digest]*job{}, lacking: map[protocols.Digest]lack{}}
}

func (g *gathering) lacks(request protocols.Digest) bool { return g.lacking[request].jobs > 0 }

// noteAllower counts a member's word on a request. With f+1 it costs nothing, so no job need pause for it.
func (g *gathering) noteAllower(committee *identity.Committee, request protocols.Digest, member identity.Member) {
	l, lacking := g.lacking[request]
	if !lacking || l.allowers.Has(member) {
		return
	}
	l.allowers = l.allowers.With(member)
	g.lacking[request] = l
	if l.allowers.Len() == committee.OneCorrect() {
		for _, j := range g.jobs {
			j.fetchAt = min(j.fetchAt, j.since+fetchDelay)
		}
	}
}

// currentTasks returns the broadcast's tasks, with a job for each whose batch is known.
func (r *Replica) currentTasks() []brb.Task {
	g := &r.gathering
	g.round++
	clear(g.tasks)
	g.tasks = r.recovery.Tasks(r.broadcast.Tasks(g.tasks[:0]))
	for _, t := range g.tasks {
		if t.Batch == nil {
			continue
		}
		if g.jobs[t.Digest] == nil {
			g.jobs[t.Digest] = r.newJob(t.Batch)
		}
		g.jobs[t.Digest].round = g.round
	}
	for digest, j := range g.jobs {
		if j.round != g.round {
			g.abandon(j)
			delete(g.jobs, digest)
		}
	}
	return g.tasks
}

func (r *Replica) newJob(b *brb.Batch) *job {
	g := &r.gathering
	j := &job{since: r.now, fetchAt: r.now + fetchDelay}
	for i, digest := range b.Requests() {
		l := g.lacking[digest]
		if l.jobs == 0 {
			if e := r.pool.Find(digest); e != nil {
				e.Namers = e.Namers.With(b.Slot.Member)
				continue
			}
		}
		l.jobs++
		g.lacking[digest] = l
		j.missing = append(j.missing, wanted{digest, i < len(b.Fresh)})
	}
	return j
}

func (g *gathering) abandon(j *job) {
	for _, w := range j.missing {
		l := g.lacking[w.digest]
		l.jobs--
		if l.jobs > 0 {
			g.lacking[w.digest] = l
		} else {
			delete(g.lacking, w.digest)
		}
	}
}

// complete reports whether a task's batch and all that it names are held.
func (r *Replica) complete(t brb.Task) bool {
	if t.Batch == nil {
		return false
	}
	j := r.gathering.jobs[t.Digest]
	first := slices.IndexFunc(j.missing, func(w wanted) bool { return r.gathering.lacks(w.digest) })
	if first < 0 {
		j.missing = nil
		return true
	}
	j.missing = j.missing[first:]
	return false
}
