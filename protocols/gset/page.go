package gset

import (
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
)

// PageSize is how many keys every page has, except the last of a listing.
const PageSize = 4096

// A page decides which keys are in the set, from just above one key up to a
// bound that it chooses. Its memory is at most one reply from each server.
//
// A full reply speaks only of the keys up to its last. The bound is the highest
// that a quorum of replies speak of. A liar can pull it down with a page of
// close-packed inventions, so a bound is taken only if f+1 servers agree on a
// quarter of a page below it; until then the page waits for better replies.
type page struct {
	probe *probe
	width int
	// size is how many keys make a reply full. It may have up to most, if its server knows of no limits.
	size, most int
	above      Key
	replies    [][]Key
	replied    identity.MemberSet
	bounded    bool
	bound      limit
}

// A limit is the end of a range of keys. The zero limit is no end at all.
type limit Key

func (l limit) covers(key Key) bool { return l == "" || key <= Key(l) }

func (l limit) reaches(other limit) bool { return l == "" || other != "" && l >= other }

// newPage returns the page above a key, or the first if that is empty. Keys
// have the given width, and servers put size of them in a full reply.
func newPage(p *probe, width, size int, above Key) *page {
	return &page{probe: p, width: width, size: size, most: size, above: above, replies: make([][]Key, p.committee.N())}
}

// onReply takes a server's keys, end to end. A later reply replaces an earlier.
func (p *page) onReply(from identity.Member, data []byte) error {
	if len(data)%p.width != 0 || len(data)/p.width > p.most {
		return errors.New("its page has a bad length")
	}
	data = data[:min(len(data), p.size*p.width)]
	joined := string(data)
	keys := make([]Key, len(data)/p.width)
	for i, previous := 0, p.above; i < len(keys); i++ {
		keys[i] = joined[i*p.width : (i+1)*p.width]
		if keys[i] <= previous {
			return errors.New("its page is out of order")
		}
		previous = keys[i]
	}
	if p.bounded {
		end := p.end(keys)
		p.probe.hear(from, func(key Key) (bool, bool) {
			_, holds := slices.BinarySearch(keys, key)
			return holds, end.covers(key)
		})
		return nil
	}
	p.replies[from] = keys
	p.replied = p.replied.With(from)
	p.tryBound()
	return nil
}

func (p *page) end(reply []Key) limit {
	if len(reply) < p.size {
		return ""
	}
	return limit(reply[len(reply)-1])
}

func (p *page) tryBound() {
	committee := p.probe.committee
	need := p.probe.consistency.Replies(p.probe.committee)
	var ends []limit
	for m := range p.replied.Members() {
		ends = append(ends, p.end(p.replies[m]))
	}
	if len(ends) < need {
		return
	}
	slices.SortFunc(ends, func(a, b limit) int {
		switch {
		case a == b:
			return 0
		case a.reaches(b):
			return -1
		}
		return 1
	})
	bound := ends[need-1]
	merged := p.merge(bound)
	agreed := 0
	for _, e := range merged {
		if e.Holders.Len() >= committee.OneCorrect() {
			agreed++
		}
	}
	if bound != "" && agreed < max(p.size/4, 1) {
		return
	}
	p.bounded = true
	p.bound = bound
	p.replies = nil
	p.probe.keys = merged[:0]
	for _, e := range merged {
		p.probe.add(e)
	}
}

// merge returns what the replies say of each key that one of them lists.
func (p *page) merge(bound limit) []evidence {
	rest := slices.Clone(p.replies)
	merged := make([]evidence, 0, len(slices.MaxFunc(rest, func(a, b []Key) int { return len(a) - len(b) })))
	for {
		var e evidence
		for _, keys := range rest {
			if len(keys) > 0 && (e.Key == "" || keys[0] < e.Key) {
				e.Key = keys[0]
			}
		}
		if e.Key == "" || !bound.covers(e.Key) {
			return merged
		}
		for m := range p.replied.Members() {
			if keys := rest[m]; len(keys) > 0 && keys[0] == e.Key {
				e.Holders = e.Holders.With(m)
				rest[m] = keys[1:]
			} else if p.end(p.replies[m]).covers(e.Key) {
				e.deniers = e.deniers.With(m)
			}
		}
		merged = append(merged, e)
	}
}
