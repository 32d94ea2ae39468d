package order

import (
	"slices"

	"github.com/bdso-project/bdso/protocols"
)

var (
	noRoom     = protocols.Refuse(protocols.Overloaded, "too many bytes are waiting to be ordered")
	notOrdered = protocols.Refuse(protocols.NotYet, "it has not been able to get the request ordered")
)

// makeRoom shares the pool. When it is full, a new request takes the room of one that is stuck without
// its admissions; or else of a recent one whose key has several, and its share or more. So to keep
// others waiting, keys must keep the whole pool full of new requests, one each.
func (p *pool) makeRoom(r *protocols.Request, now protocols.Tick) bool {
	own := accountOf(r)
	if p.usedBy[own]+r.Cost() > p.room.PerKey {
		return false
	}
	for p.used+r.Cost() > p.room.InAll {
		victim := p.oldestStuck(now)
		if victim == nil {
			victim = p.newestOverShare(own, r.Cost())
		}
		if victim == nil {
			return false
		}
		p.drop(victim, noRoom)
	}
	return true
}

func (p *pool) oldestStuck(now protocols.Tick) *entry {
	for len(p.unready) > 0 && (p.unready[0].gone || p.unready[0].isReady) {
		p.unready[0] = nil
		p.unready = p.unready[1:]
	}
	if len(p.unready) > 0 && now-p.unready[0].arrived >= stuckAfter {
		return p.unready[0]
	}
	return nil
}

// newestOverShare returns nil if the account that wants the room would be over its own share. Shares
// may be smaller than one request, so an account may always have one.
func (p *pool) newestOverShare(wants account, cost int) *entry {
	share := p.used / max(len(p.usedBy), 1)
	if used := p.usedBy[wants]; used > 0 && used+cost > share {
		return nil
	}
	for _, queue := range [][]*entry{p.unready, p.ready} {
		for _, e := range slices.Backward(queue[max(len(queue)-recentRequests, 0):]) {
			if e.gone {
				continue
			}
			if used := p.usedBy[accountOf(e.Request)]; used >= share && used > e.Request.Cost() {
				return e
			}
		}
	}
	return nil
}
