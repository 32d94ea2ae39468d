package brb

import "github.com/bdso-project/bdso/identity"

// A Task is a batch that waits for the caller to gather what it names, and then
// to call [Machine.Deliver] if it is decided, [Machine.Recalled] if it is a recall,
// or else [Machine.Echo].
type Task struct {
	Vote
	// Batch is nil if it is decided but has yet to be fetched.
	Batch   *Batch
	Decided bool
	Recall  bool
	// Depth is how many undelivered slots of the origin come before this one.
	Depth int
	// Holders are the other members that can be asked for what is missing.
	Holders identity.MemberSet
}

// Tasks appends the current tasks to buffer, each origin's in order.
func (m *Machine) Tasks(buffer []Task) []Task {
	for i := range m.members {
		owner := &m.members[i]
		for _, o := range owner.origins {
			if len(o.instances) > 0 {
				buffer = m.originTasks(buffer, o, o == owner.latest() && m.mayEcho(owner))
			}
		}
	}
	for _, r := range m.own.recalls {
		buffer = append(buffer, Task{
			Vote: r.batch.Vote(), Batch: r.batch, Recall: true, Holders: m.committee.All().Without(m.self),
		})
	}
	return buffer
}

func (m *Machine) originTasks(buffer []Task, o *origin, mayEcho bool) []Task {
	unbroken := true // Every slot so far is decided.
	for depth := 0; unbroken || depth < echoWindow; depth++ {
		slot := o.id.At(o.delivered + 1 + uint64(depth))
		in := o.instances[slot.Number]
		unbroken = unbroken && in != nil && in.decided
		task := Task{Vote: Vote{Slot: slot}, Depth: depth, Decided: unbroken}
		switch {
		case unbroken:
			task.Digest = *in.ready
			if in.batch != nil && in.batch.Digest == task.Digest {
				task.Batch = in.batch
			}
		case mayEcho && depth < echoWindow && in != nil && in.batch != nil && in.echoed == nil && !in.decided:
			task.Batch = in.batch
			task.Digest = in.batch.Digest
		default:
			continue
		}
		voters := in.echoes.voters(task.Digest) | in.readies.voters(task.Digest)
		task.Holders = voters.With(slot.Member).Without(m.self)
		buffer = append(buffer, task)
	}
	return buffer
}

// mayEcho reports whether the member's latest incarnation gets echoes yet.
func (m *Machine) mayEcho(owner *member) bool {
	latest := owner.latest().id.Incarnation
	if owner.echoing != latest && m.now >= owner.pauseUntil {
		owner.echoing = latest
		owner.pauseUntil = m.now + incarnationPause
	}
	return owner.echoing == latest
}
