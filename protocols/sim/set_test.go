package sim

import (
	"fmt"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
)

// An element is a record in a set.
type element struct {
	set protocols.Name
	id  protocols.RecordID
}

// setHistory is what reads may and must show.
type setHistory struct {
	names []protocols.Name
	// allowed elements have been sent by a key that a correct server lets write.
	allowed map[element]bool
	// visible ones must show in every default read from now on.
	visible map[element]bool
	// owed ones must come to be on every correct server.
	owed map[element]bool
	// fickle says that rules may change and any server may lose its disk, so that one server's word is not enough.
	fickle bool
	// releasedClients is the share of adds that ask for no firm acceptance.
	releasedClients float64
}

func newSetHistory() setHistory {
	return setHistory{allowed: map[element]bool{}, visible: map[element]bool{}, owed: map[element]bool{}}
}

func (h *setHistory) name(set protocols.Name) {
	if !slices.Contains(h.names, set) {
		h.names = append(h.names, set)
	}
}

func mark(history map[element]bool, r *protocols.Request) {
	for _, id := range r.IDs {
		history[element{r.Name, id}] = true
	}
}

// allowers counts the correct servers whose rules let a request in.
func (c *cluster) allowers(r *protocols.Request) (count int) {
	for _, s := range c.correct() {
		if s.rules.Allows(r.Author, protocols.Write, r.Name) {
			count++
		}
	}
	return count
}

func (c client) request(set protocols.Name, texts ...string) protocols.VerifiedRequest {
	request := c.sign(protocols.Header{Kind: protocols.KindAdd, Name: set}, bytesOf(texts)...)
	c.sets.name(set)
	if c.allowers(request.Request()) > 0 {
		mark(c.sets.allowed, request.Request())
	}
	return request
}

// add is a correct client's add. Whatever it waits for, its records are then owed.
func (c client) add(set protocols.Name, wait gset.Wait, texts ...string) {
	request := c.request(set, texts...)
	r := request.Request()
	c.notef("add %v to %s, wait %d", r.Digest, set, wait)
	c.write(request, wait, func(refusal *protocols.Refusal) {
		c.notef("add %v ends: %v", r.Digest, refusal)
		switch {
		case refusal == nil:
			mark(c.sets.owed, r)
			if wait == gset.WaitVisible {
				mark(c.sets.visible, r)
			}
		case c.allowers(r) == len(c.correct()):
			c.failf("an add that every correct server allows was refused: %v", refusal)
		}
	})
}

// checkAcknowledgement checks that a correct server's reply rests on its disk. Once
// one has accepted a request that all allow, the client may as well die.
func (c *cluster) checkAcknowledgement(s *server, r *protocols.Request, reply *pb.Reply) {
	if reply.GetAccepted() != nil && !s.holds(r.Digest) {
		c.failf("save, then send: server %d accepted a request before saving it", s.id)
	}
	if r.Kind != protocols.KindAdd || reply.GetRefusal() != nil {
		return
	}
	if reply.GetStored() != nil && slices.ContainsFunc(r.IDs, func(id protocols.RecordID) bool {
		return !s.view().Has(r.Name, id)
	}) {
		c.failf("save, then send: server %d acknowledged a record before storing it", s.id)
	}
	if c.allowers(r) == len(c.correct()) && !s.amnesic && !c.sets.fickle {
		mark(c.sets.owed, r)
	}
}

// A reading is one read in progress, and what had to be visible when it began.
type reading struct {
	client
	listing gset.Listing
	must    map[element]bool
	found   []protocols.RecordID
}

func (c client) read(set protocols.Name, consistency gset.Consistency) *reading {
	r := &reading{
		client: c, listing: gset.Listing{
			Committee: c.committee, Consistency: consistency, Set: set, PageSize: pageSize,
		},
	}
	if consistency == gset.Linearizable {
		r.must = maps.Clone(c.sets.visible)
	}
	return r
}

// get reads a whole set, bytes and all.
func (c client) get(set protocols.Name, consistency gset.Consistency) *reading {
	r := c.read(set, consistency)
	r.page("")
	return r
}

func (r *reading) page(above gset.Key) {
	read := r.listing.Page(above)
	r.queryOr(r.restart, read, func() {
		next := func() {
			if above, more := read.Next(); more {
				r.page(above)
			} else {
				r.finish(func(e element) bool { return e.set == r.listing.Set })
			}
		}
		if found := r.note(read); len(found) > 0 {
			r.queryOr(r.restart, gset.NewFetch(r.listing.Set, found), next)
		} else {
			next()
		}
	})
}

func (r *reading) restart(later *cluster) {
	r.cluster = later
	r.listing.Committee = later.committee
	r.found = nil
	r.page("")
}

// has asks for one record, times over, each time as soon as it has the answer.
func (c client) has(set protocols.Name, text string, consistency gset.Consistency, times int) {
	r := c.read(set, consistency)
	id := protocols.IDOf([]byte(text))
	read := r.listing.Find(gset.Key(id[:]))
	moved := func(later *cluster) { client{later, c.key}.has(set, text, consistency, times) }
	c.queryOr(moved, read, func() {
		r.note(read)
		r.finish(func(e element) bool { return e == element{set, id} })
		if times > 1 {
			c.has(set, text, consistency, times-1)
		}
	})
}

func (r *reading) note(read *gset.Read) []gset.Finding {
	found := read.Found()
	for _, f := range found {
		if !r.sets.allowed[element{r.listing.Set, f.ID()}] {
			r.failf("consistency: a read shows %v, which no allowed client added", f.ID())
		}
		if n := len(r.found); n > 0 && string(r.found[n-1][:]) >= f.Key {
			r.failf("a read shows %v twice or out of order", f.ID())
		}
		r.found = append(r.found, f.ID())
	}
	return found
}

func (r *reading) finish(concerns func(element) bool) {
	r.notef("a read of %s shows %d records", r.listing.Set, len(r.found))
	for e := range r.must {
		if concerns(e) && !slices.Contains(r.found, e.id) {
			r.failf("linearizability: a read misses %v, which was visible before it began", e.id)
		}
	}
	for _, id := range r.found {
		e := element{r.listing.Set, id}
		r.sets.owed[e] = true
		if r.listing.Consistency == gset.Linearizable {
			r.sets.visible[e] = true
		}
	}
}

// awaitSets demands that every correct server that is up holds all that is owed or
// that any of them holds, and nothing that was not allowed. Reads of both kinds must
// then show it all.
func (c *cluster) awaitSets() {
	for _, s := range c.correct() {
		s.view().ScanNames(nil, func(key []byte) bool {
			if object, _ := protocols.ParseObjectKey(string(key)); object.Kind == protocols.KindAdd {
				s.view().ScanIDs(object.Name, nil, func(id []byte) bool {
					e := element{object.Name, protocols.RecordID(id)}
					c.sets.owed[e] = true
					if !c.sets.allowed[e] {
						c.failf("consistency: server %d stores %v in %s, which no allowed client added", s.id, e.id,
							e.set)
					}
					return true
				})
			}
			return true
		})
	}
	c.await(patience, func() string {
		for _, s := range c.correct() {
			for e := range c.sets.owed {
				if s.replica != nil && !s.view().Has(e.set, e.id) {
					return fmt.Sprintf("consistency: server %d lacks %v in %s", s.id, e.id, e.set)
				}
			}
		}
		return ""
	})
	reader := c.user()
	for _, set := range c.sets.names {
		for _, consistency := range []gset.Consistency{gset.Linearizable, gset.Eventual} {
			reader.get(set, consistency).must = maps.Clone(c.sets.owed)
		}
	}
}
