package replica

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

// gathering tracks what the broadcast's tasks still lack, so that storage is
// asked about each request once and not at every flush.
type gathering struct {
	tasks []brb.Task
	jobs  map[protocols.Digest]*job
	// lacking counts the jobs that wait for each request that is not held.
	lacking map[protocols.Digest]int
	round   uint64
}

// A job is the gathering for one batch.
type job struct {
	// missing includes every request of the batch that is lacking.
	missing []wanted
	since   protocols.Tick
	round   uint64
}

type wanted struct {
	digest protocols.Digest
	fresh  bool
}

func newGathering() gathering {
	return gathering{jobs: map[protocols.Digest]*job{}, lacking: map[protocols.Digest]int{}}
}

// survey returns the broadcast's tasks, with a job for each whose batch is known.
func (r *Replica) survey() []brb.Task {
	g := &r.gathering
	g.round++
	clear(g.tasks)
	g.tasks = r.broadcast.Tasks(g.tasks[:0])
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
	j := &job{since: r.now}
	for i, digest := range b.Requests() {
		if r.gathering.lacking[digest] == 0 && r.pool.find(digest) != nil {
			continue
		}
		r.gathering.lacking[digest]++
		j.missing = append(j.missing, wanted{digest, i < len(b.Fresh)})
	}
	return j
}

func (g *gathering) abandon(j *job) {
	for _, w := range j.missing {
		if g.lacking[w.digest]--; g.lacking[w.digest] <= 0 {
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
	first := slices.IndexFunc(j.missing, func(w wanted) bool { return r.gathering.lacking[w.digest] > 0 })
	if first < 0 {
		j.missing = nil
		return true
	}
	j.missing = j.missing[first:]
	return false
}
