package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// An owner is a client with one single-writer ledger, and that ledger's history.
type owner struct {
	client
	source ledger.Source
	// head is the last entry that it has signed.
	head ledger.Head
	// signed holds the hash of every entry that it has signed.
	signed map[protocols.Digest]bool
	// chain is the longest sequence that any correct server or reader has shown. All
	// others must be prefixes of it.
	chain []protocols.Digest
	// visible entries must show in every default read from now on.
	visible uint64
}

func (c *cluster) owner() *owner {
	o := &owner{client: c.user(), signed: map[protocols.Digest]bool{}}
	o.source = ledger.Source{
		Committee: c.committee, Ledger: protocols.Object{Kind: protocols.KindAppend, Name: "l", Owner: o.key.Public()},
	}
	c.owners = append(c.owners, o)
	return o
}

// entries signs entries that follow a head, and returns the head that they lead to.
func (o *owner) entries(after ledger.Head, texts ...string) (protocols.VerifiedRequest, ledger.Head) {
	request := o.sign(protocols.Header{
		Kind: protocols.KindAppend, Name: "l", First: after.Length + 1, Previous: after.Hash,
	}, bytesOf(texts)...)
	for _, id := range request.Request().IDs {
		after = after.Next(id)
		o.signed[after.Hash] = true
	}
	return request, after
}

// append is an honest owner's append. It does not wait for the one before it.
func (o *owner) append(wait gset.Wait, texts ...string) {
	request, head := o.entries(o.head, texts...)
	o.head = head
	o.notef("append up to %d", head.Length)
	o.write(request, wait, func(refusal *protocols.Refusal) {
		o.expect(refusal == nil, "an honest owner's append was refused: %v", refusal)
		o.shown(head)
		if wait == gset.WaitVisible {
			o.visible = max(o.visible, head.Length)
		}
	})
}

// shown checks Strong Prefix for an entry that someone correct takes for stored.
func (o *owner) shown(h ledger.Head) {
	o.expect(o.signed[h.Hash], "consistency: entry %d was never signed by the owner", h.Length)
	for uint64(len(o.chain)) < h.Length {
		o.chain = append(o.chain, protocols.Digest{})
	}
	known := &o.chain[h.Length-1]
	o.expect(*known == protocols.Digest{} || *known == h.Hash,
		"strong prefix: two different entries are stored at index %d", h.Length)
	*known = h.Hash
}

// checkLedgers looks at what a correct server has just synced.
func (s *server) checkLedgers() {
	for _, o := range s.owners {
		head := ledger.Head{}
		for _, e := range s.view().Entries(o.source.Ledger, 1, s.view().Head(o.source.Ledger).Length) {
			head = head.Next(e.ID)
			s.expect(head.Hash == e.Hash, "server %d has a broken chain", s.id)
			o.shown(head)
		}
	}
}

func (c *cluster) checkAppendAcknowledgement(s *server, r *protocols.Request, reply *pb.Reply) {
	if r.Kind == protocols.KindAppend && reply.GetStored() != nil {
		head := ledger.RunOf(r).Head()
		c.expect(s.view().Head(r.Object()).Length >= head.Length &&
			s.view().EntryHash(r.Object(), head.Length) == head.Hash,
			"server %d acknowledged an entry that it has not stored", s.id)
	}
}

// get reads the whole ledger, and then passes on how long it was.
func (o *owner) get(consistency gset.Consistency, then func(length uint64)) {
	must := o.visible
	length := o.source.Length(consistency)
	o.queryOr(o.follow(func() { o.get(consistency, then) }), length, func() {
		o.notef("a read shows %d entries", length.Result())
		if consistency == gset.Linearizable {
			o.expect(length.Result() >= must,
				"linearizability: a read shows %d entries, and %d were visible before it began", length.Result(), must)
			o.visible = max(o.visible, length.Result())
		}
		o.readFrom(ledger.Head{}, length.Result(), then)
	})
}

// follow returns what to do on hearing of a later epoch.
func (o *owner) follow(again func()) func(*cluster) {
	return func(later *cluster) {
		if later.committee.Epoch() > o.committee.Epoch() {
			o.cluster = later
			o.source.Committee = later.committee
		}
		again()
	}
}

func (o *owner) readFrom(head ledger.Head, length uint64, then func(uint64)) {
	if head.Length == length {
		then(length)
		return
	}
	mark := o.source.Mark(min(head.Length+pageSize, length))
	moved := o.follow(func() { o.readFrom(head, length, then) })
	o.queryOr(moved, mark, func() {
		fetch := o.source.Fetch(head.Length+1, mark.Head)
		o.queryOr(moved, fetch, func() {
			for _, id := range fetch.IDs {
				head = head.Next(id)
				o.shown(head)
			}
			o.readFrom(head, length, then)
		})
	})
}

// awaitLedgers demands that every correct server that is up stores the whole of each
// chain, and that reads of both kinds then show it.
func (c *cluster) awaitLedgers() {
	for _, o := range c.owners {
		c.await(patience, func() string {
			for _, s := range c.correct() {
				if length := s.view().Head(o.source.Ledger).Length; s.replica != nil && length < uint64(len(o.chain)) {
					return fmt.Sprintf("consistency: server %d has %d of %d entries", s.id, length, len(o.chain))
				}
			}
			return ""
		})
		must := uint64(len(o.chain))
		for _, consistency := range []gset.Consistency{gset.Linearizable, gset.Eventual} {
			o.get(consistency, func(length uint64) {
				c.expect(length >= must, "consistency: a last read shows %d of %d entries", length, must)
			})
		}
	}
}

// equivocate signs two histories, and gives each to some of the correct servers and to
// all the liars. Each history is grouped into requests in two ways.
func (o *owner) equivocate() {
	start := o.head
	split := identity.MemberSet(o.rng.Uint64())
	if o.chance(0.7) { // An even split is the dangerous one.
		split = 0
		for _, i := range o.rng.Perm(len(o.correct()))[:len(o.correct())/2] {
			split = split.With(o.correct()[i].id)
		}
	}
	common := pick(o.world, nil, []string{"common"})
	for _, side := range []bool{true, false} {
		texts := slices.Concat(common, []string{fmt.Sprint(side), "more"})
		whole, head := o.entries(start, texts...)
		first, middle := o.entries(start, texts[:1]...)
		rest, _ := o.entries(middle, texts[1:]...)
		for _, s := range o.servers {
			if s.liar != nil || split.Has(s.id) == side {
				for _, request := range pick(o.world, []protocols.VerifiedRequest{whole},
					[]protocols.VerifiedRequest{first, rest}) {
					o.drop(request, s)
				}
			}
		}
		if side || o.chance(0.5) {
			o.head = head
		}
	}
}

func TestRandomLedgers(t *testing.T) { eachSeed(t, []int{4, 5, 6, 7, 9}, randomLedgers) }

func randomLedgers(w *world, n int) {
	c := w.stormyCluster(n)
	honest := c.owner()
	cheat := c.owner()
	texts := func() []string { return []string{"same", fmt.Sprint(w.rng.IntN(3)), "same"}[:1+w.rng.IntN(3)] }
	consistency := func() gset.Consistency { return pick(w, gset.Linearizable, gset.Linearizable, gset.Eventual) }
	actions := []func(){
		func() { honest.append(pick(w, gset.WaitVisible, gset.WaitVisible, gset.WaitStored), texts()...) },
		func() { // A pipeline, and reads that race with it.
			honest.append(gset.WaitVisible, texts()...)
			honest.append(gset.WaitVisible, texts()...)
			honest.get(gset.Linearizable, func(uint64) { honest.get(gset.Linearizable, func(uint64) {}) })
		},
		func() { pick(w, honest, cheat).get(consistency(), func(uint64) {}) },
		cheat.equivocate,
		func() { // An entry past a gap.
			request, _ := cheat.entries(cheat.head.Next(protocols.RecordID{}), "stray")
			cheat.drop(request, c.servers...)
		},
	}
	for range 3 + w.rng.IntN(12) {
		w.after(w.upTo(storm), pick(w, actions...))
	}
	w.runFor(storm)
	w.heal()
}

func (s *server) length(o *owner) uint64 { return s.view().Head(o.source.Ledger).Length }

// offer gives one server an append, and returns its final reply within a second, or nil.
func (s *server) offer(request protocols.VerifiedRequest) (final *pb.Reply) {
	s.write(request, false, func(reply *pb.Reply) {
		if reply.GetAccepted() == nil {
			final = reply
		}
	})
	s.runFor(time.Second)
	return final
}

// The printed get keeps an entry whose predecessor is present: from {1, 3, 4}, {1, 4}.
func TestAReadShowsOnlyTheUnbrokenPrefix(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		o.append(gset.WaitVisible, "1")
		c.awaitClients()
		second, head := o.entries(o.head, "2")
		later, _ := o.entries(head, "3", "4")
		o.drop(later, c.servers...)
		c.runFor(2 * time.Second)
		o.get(gset.Eventual, func(length uint64) {
			c.expect(length == 1, "with entry 2 missing, a read shows %d entries", length)
		})
		c.awaitClients()
		o.drop(second, c.servers...)
		o.write(later, gset.WaitVisible, func(*protocols.Refusal) {})
		c.converge()
		c.expect(len(o.chain) == 4, "the ledger has %d entries", len(o.chain))
	})
}

// The printed server acknowledges any request for an index that it has seen.
func TestAUsedIndexIsAcknowledgedOnlyForThatVeryEntryOnceStored(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		s := c.servers[0]
		c.runFor(time.Second)
		entry, _ := o.entries(ledger.Head{}, "a")
		again, _ := o.entries(ledger.Head{}, "a")
		other, _ := o.entries(ledger.Head{}, "b")
		c.partition(group(0))
		c.expect(s.offer(entry) == nil && s.offer(again) == nil, "an entry was acknowledged before it was stored")
		s.crash()
		s.start()
		c.expect(s.offer(other).GetRefusal().GetCode() == protocols.Conflict,
			"after a restart, a second entry was not refused")
		c.heal()
		c.runFor(2 * time.Second)
		c.expect(s.offer(again).GetStored() != nil, "the stored entry was not acknowledged")
		c.expect(s.offer(other).GetRefusal().GetCode() == protocols.Conflict, "another entry was not refused")
	})
}

// The printed threshold, ⌊n/2⌋+f+1, is all four servers when n is 4.
func TestALedgerNeedsOnlyThreeOfFourServers(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.puppet(3)
		o := c.start().owner()
		o.append(gset.WaitVisible, "a", "b")
		c.converge()
		c.expect(c.servers[0].length(o) == 2, "nothing was stored")
	})
}

func TestEndorsementsCountPerEntryHoweverRequestsGroupThem(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		c.runFor(time.Second)
		for i, s := range c.servers[:3] {
			request, _ := o.entries(ledger.Head{}, []string{"a", "b", "c", "d"}[:i+2]...)
			o.drop(request, s)
		}
		c.runFor(400 * ms) // Too soon for any request to have been seconded.
		c.expect(c.servers[3].length(o) == 2, "%d entries are stored", c.servers[3].length(o))
	})
}

func TestAnOwnerThatEquivocatesFreezesOnlyItsOwnLedger(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		cheat := c.start().owner()
		honest := c.owner()
		c.runFor(time.Second)
		a, _ := cheat.entries(ledger.Head{}, "a")
		b, _ := cheat.entries(ledger.Head{}, "b")
		cheat.drop(a, c.servers[:2]...)
		cheat.drop(b, c.servers[2:]...)
		honest.append(gset.WaitVisible, "x")
		c.runFor(2 * time.Second)
		for _, s := range c.servers {
			c.expect(s.length(cheat) == 0 && s.length(honest) == 1, "server %d has the wrong lengths", s.id)
			c.expect(s.replica.Pending() == 0, "the conflict still counts against server %d's budgets", s.id)
			s.crash()
			s.start()
		}
		evidence := cheat.source.Conflict(ledger.Head{})
		honest.query(evidence, func() { c.expect(len(evidence.Requests) == 2, "there is no evidence") })
		for _, s := range c.servers[2:] { // They are f+1, which is what a client believes.
			c.expect(s.offer(a).GetRefusal().GetCode() == protocols.Conflict, "the frozen ledger did not say so")
		}
		c.converge()
	})
}

func TestAWipedServerRecallsTheEntriesThatItEndorsed(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		o := c.start().owner()
		s := c.servers[0]
		c.runFor(time.Second)
		a, _ := o.entries(ledger.Head{}, "a")
		b, _ := o.entries(ledger.Head{}, "b")
		// Its batch is saved by the others but not delivered, and they endorse nothing.
		c.drop = func(_, _ identity.Member, channel replica.Channel) bool { return channel == replica.Echo }
		for _, other := range c.servers[1:] {
			other.rules.grants = nil
		}
		s.offer(a)
		s.restore(newTable())
		s.start()
		c.expect(s.offer(b).GetRefusal().GetCode() == protocols.NotYet, "it endorsed before it had asked the others")
		c.expect(s.offer(b).GetRefusal().GetCode() == protocols.Conflict, "it has forgotten the first entry")
	})
}
