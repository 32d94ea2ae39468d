package replica

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

func (r *Replica) watch(e *entry) {
	e.since = r.now
	r.endorsing.young = append(r.endorsing.young, reminder{e, r.now + linger})
}

// endorseLingering endorses valid requests that stay below their threshold, so
// that a client that dies halfway leaves nothing half done. A server that is
// catching up holds back: what it sees lingering was most likely stored long ago.
func (r *Replica) endorseLingering() {
	behind := r.broadcast.Behind()
	for _, queue := range []*[]reminder{&r.endorsing.young, &r.endorsing.parked} {
		for checks := 0; checks < lingerChecks && len(*queue) > 0 && (*queue)[0].due <= r.now; {
			e := (*queue)[0].entry
			(*queue)[0] = reminder{}
			*queue = (*queue)[1:]
			if e.request = nil; e.settled() {
				continue
			}
			if checks++; !behind {
				r.attend(e)
			}
			if !e.settled() {
				r.endorsing.parked = append(r.endorsing.parked, reminder{e, r.now + linger})
			}
		}
	}
}

// attend does what can be done for a lingering request.
func (r *Replica) attend(e *entry) {
	if e.Kind == protocols.KindAppend && r.shelveIfStuck(e) {
		return
	}
	var refusal *protocols.Refusal
	if r.allows(e) {
		refusal = r.endorse(e)
	}
	willEndorse := refusal != nil && refusal.Code == protocols.Overloaded || e.Endorsed && !e.Endorsers().Has(r.self)
	if !willEndorse && r.now-e.since >= r.budgets.Patience {
		r.writeOff(e)
	}
}

// allows reports whether this server would endorse a request that a client sent it.
func (r *Replica) allows(e *entry) bool {
	switch {
	case e.isLeg || e.Kind == protocols.KindOrder:
		return false
	case e.Kind != protocols.KindAccept && !r.access.Allows(e.Author, protocols.Write, e.Name):
		return false
	case e.Kind == protocols.KindAppend || e.Kind == protocols.KindAdd && e.Endorsed:
		return true
	case e.valid == nil:
		request := r.state.Request(e.Held, e.Digest)
		e.valid = new(request != nil && r.validate(request) == nil)
	}
	return *e.valid
}

// validate checks what [Decode] has not, of an add or an acceptance that a member supplied.
func (r *Replica) validate(request *protocols.Request) error {
	if request.Kind == protocols.KindAccept {
		return r.vet(request)
	}
	return request.Verify(r.committee.ID())
}

// writeOff takes a request that is going nowhere off the budgets, or else a revoked key
// could leave a correct server's spent for good. It stays on disk, and its endorsements
// still count. Each member may have half its budget written off a day, which bounds how
// fast a liar can fill a disk; and as a server forgives itself less than others forgive
// it, it stays inside their budget for it.
func (r *Replica) writeOff(e *entry) {
	sponsors := e.Sponsors
	if sponsors.Has(r.self) {
		sponsors = r.self.Set()
	}
	for m := range sponsors.Members() {
		if p := &r.peers[m]; p.writtenOff < r.forgivable(m) {
			p.writtenOff += int(e.Cost)
			sponsors = 0
			break
		}
	}
	if sponsors == 0 {
		r.pool.writeOff(e)
	}
}

func (r *Replica) forgivable(m identity.Member) int {
	if m == r.self {
		return r.budgets.Own / 2
	}
	return r.budgets.Member / 2
}

// forgive runs once a minute.
func (r *Replica) forgive() {
	const minutesADay = 24 * 60
	for m := range r.committee.All().Members() {
		p := &r.peers[m]
		p.writtenOff = max(p.writtenOff-r.forgivable(m)/minutesADay, 0)
		p.repeats = max(p.repeats-repeatsForgiven, 0)
	}
}
