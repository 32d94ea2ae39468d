package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A bargain is one deal, and its history. The first cluster coordinates it.
type bargain struct {
	*world
	terms   *deal.Terms
	keys    []*identity.Key
	records [][]byte
	// signed is the legs whose party has signed these very terms, and stored those whose
	// acceptance a correct party knows to be stored.
	signed, stored deal.Legs
}

// party returns a key with the deal right, and no other, in every cluster.
func (w *world) party() *identity.Key {
	key := w.newKey()
	for _, c := range w.clusters {
		for _, s := range c.servers {
			s.rules.allow(key.Public(), "", protocols.Deal)
		}
	}
	return key
}

// bargain makes a deal with a leg for each key. Some of its records are alike, on purpose.
func (w *world) bargain(label string, keys []*identity.Key, kinds ...protocols.Kind) *bargain {
	b := &bargain{world: w, keys: keys, terms: &deal.Terms{Label: label, Coordinator: w.clusters[0].committee.ID()}}
	for _, key := range keys {
		record := fmt.Append(nil, "record ", w.rng.IntN(3))
		into := protocols.Object{Kind: pick(w, kinds...), Name: "t"}
		b.records = append(b.records, record)
		b.terms.Legs = append(b.terms.Legs, deal.Leg{
			Party: key.Public(), Target: pick(w, w.clusters...).committee.ID(), Into: into,
			Record: protocols.IDOf(record), Size: uint32(len(record)),
		})
	}
	return b.seal()
}

func (b *bargain) seal() *bargain {
	b.expect(b.terms.Seal() == nil, "the terms are bad")
	b.bargains = append(b.bargains, b)
	return b
}

// variant returns another deal, which differs from this one as change says.
func (b *bargain) variant(change func(*bargain)) *bargain {
	v := &bargain{world: b.world, keys: b.keys, records: slices.Clone(b.records)}
	v.terms = &deal.Terms{Label: b.terms.Label, Coordinator: b.terms.Coordinator, Legs: slices.Clone(b.terms.Legs)}
	change(v)
	return v.seal()
}

// gather gets every promise for one party, and then passes them on.
func (b *bargain) gather(leg int, then func(deal.Promises)) {
	targets := b.terms.Targets()
	promises := deal.Promises{Targets: make([]deal.Promise, len(targets))}
	left := len(targets) + 1
	var ask func(*cluster, deal.Role, *deal.Promise)
	ask = func(c *cluster, role deal.Role, into *deal.Promise) {
		pledge := deal.NewPledge(c.committee, role, b.terms)
		client{c, b.keys[leg]}.queryOr(func(later *cluster) { ask(later, role, into) }, pledge, func() {
			*into = pledge.Promise
			left--
			if left == 0 {
				then(promises)
			}
		})
	}
	ask(b.clusters[0], deal.Coordinate, &promises.Coordinator)
	for i, id := range targets {
		ask(b.cluster(id), deal.Take, &promises.Targets[i])
	}
}

func (b *bargain) sign(leg int, promises deal.Promises) protocols.VerifiedRequest {
	request, err := deal.Acceptance{Terms: b.terms, Leg: leg, Promises: promises}.Sign(b.keys[leg], b.records[leg])
	b.expect(err == nil, "%v", err)
	b.notef("leg %d of %s is signed", leg, b.terms.Label)
	b.signed = b.signed.With(leg)
	if b.signed == b.terms.All() {
		for _, l := range b.terms.Legs {
			if l.Into.Kind == protocols.KindAdd {
				b.cluster(l.Target).sets.allowed[element{l.Into.Name, l.Record}] = true
			}
		}
	}
	return request
}

// accept is a party's whole part. If it is sly, it spoils the promise of its own leg's target.
func (b *bargain) accept(leg int, sly bool) {
	b.gather(leg, func(promises deal.Promises) {
		if sly {
			promises.Of(b.terms, b.terms.Legs[leg].Target)[5] ^= 1
		}
		b.acceptWith(leg, promises)
	})
}

func (b *bargain) acceptWith(leg int, promises deal.Promises) {
	client{b.clusters[0], b.keys[leg]}.write(b.sign(leg, promises), gset.WaitVisible, func(refusal *protocols.Refusal) {
		b.expect(refusal == nil, "an acceptance was refused: %v", refusal)
		b.stored = b.stored.With(leg)
	})
}

// rush has the coordinator's liars carry every leg now, with genuine promises, matched or not.
func (b *bargain) rush() {
	b.gather(0, func(promises deal.Promises) {
		for _, s := range b.clusters[0].servers {
			for leg, l := range b.terms.Legs {
				parcel := deal.Parcel{
					Terms: b.terms, Leg: leg, Record: b.records[leg], Promise: promises.Of(b.terms, l.Target),
					Coordinator: s.committee, Carrier: s.key.Public(), Vote: deal.Vote(s.key, b.terms),
				}
				for _, to := range b.cluster(l.Target).servers {
					if s.liar != nil {
						b.carry(func() { to.takeParcel(parcel.Encode(), func(*pb.Reply) {}) })
					}
				}
			}
		}
	})
}

// checkLeg is safety's first half: a leg lands only if every party has signed its very deal.
func (s *server) checkLeg(r *protocols.Request) {
	i := slices.IndexFunc(s.bargains, func(b *bargain) bool { return b.terms.ID() == r.Leg.Deal })
	s.expect(s.bargains[i].signed == s.bargains[i].terms.All(),
		"deal safety: leg %d of %s landed, and not all have accepted", r.Leg.Number, s.bargains[i].terms.Label)
}

// landings counts how often a leg is in its target on one server.
func (b *bargain) landings(s *server, leg int) (count int) {
	l := b.terms.Legs[leg]
	view := s.view()
	if l.Into.Kind == protocols.KindOrder {
		view = state.NewView(s.orderer.disk.synced)
	}
	view.ScanProvenance(l.Into.Name, nil, func(key []byte) bool {
		if protocols.ProvenanceOf(key).Leg == (protocols.LegID{Deal: b.terms.ID(), Number: uint8(leg)}) {
			count++
		}
		return true
	})
	return count
}

// tally returns the fewest and the most landings of any leg on any correct server.
func (b *bargain) tally() (least, most int) {
	least = 1
	for leg, l := range b.terms.Legs {
		for _, s := range b.cluster(l.Target).correct() {
			if !s.retired {
				least = min(least, b.landings(s, leg))
			}
			most = max(most, b.landings(s, leg))
		}
	}
	return least, most
}

// settle demands all legs or none, each once; all, if every acceptance was stored; and that the
// parties can learn which.
func (b *bargain) settle() {
	_, most := b.tally()
	b.expect(most == 0 || b.signed == b.terms.All(), "deal safety: a leg of %s landed, and not all have accepted",
		b.terms.Label)
	if most == 0 && b.stored != b.terms.All() {
		b.inquire(func(s deal.Status) {
			b.expect(s.Delivered == 0 || b.signed == b.terms.All(), "a party was told of a leg that has not landed")
		})
		return
	}
	b.await(patience, func() string {
		least, most := b.tally()
		b.expect(most <= 1, "a leg of %s landed %d times", b.terms.Label, most)
		if least == 0 {
			return fmt.Sprintf("deal liveness: a leg of %s has not landed", b.terms.Label)
		}
		return ""
	})
	complete := false
	b.await(patience, func() string {
		b.inquire(func(s deal.Status) { complete = s.Complete() })
		if !complete {
			return "the parties are not told that the deal is complete"
		}
		return ""
	})
}

func (b *bargain) inquire(then func(deal.Status)) {
	inquiry := deal.NewInquiry(b.clusters[0].committee, b.terms.ID(), b.terms, false)
	client{b.clusters[0], b.keys[0]}.query(inquiry, func() {
		status, _ := inquiry.Status()
		then(status)
	})
	b.awaitClients()
}

// cheats are the ways in which the party of a deal's last leg may try to get the others' records in
// without its own.
var cheats = []func(b *bargain, leg int){
	func(*bargain, int) {}, // It never accepts.
	func(b *bargain, leg int) { // It accepts other terms.
		b.variant(func(v *bargain) {
			v.records[leg] = []byte("less")
			v.terms.Legs[leg].Record = protocols.IDOf(v.records[leg])
			v.terms.Legs[leg].Size = 4
		}).accept(leg, false)
	},
	func(b *bargain, leg int) { // It names another target, which the printed descriptor would allow.
		b.variant(func(v *bargain) { v.terms.Legs[leg].Into.Name = "its-own" }).accept(leg, false)
	},
	func(b *bargain, leg int) { // It accepts an old deal, and replays the others' acceptances of that.
		old := b.variant(func(v *bargain) { v.terms.Label += ", earlier" })
		for i := range old.keys {
			old.gather(i, func(promises deal.Promises) {
				request := old.sign(i, promises)
				cheat := client{b.clusters[0], b.keys[leg]}
				for range 3 {
					b.after(b.upTo(time.Second), func() { cheat.drop(request, cheat.servers...) })
				}
			})
		}
	},
	func(b *bargain, leg int) { b.accept(leg, true) }, // It accepts, with a bad promise for its own leg.
	func(b *bargain, leg int) { // The first party accepts the last leg in its place.
		b.gather(leg, func(promises deal.Promises) {
			request, _ := deal.Acceptance{Terms: b.terms, Leg: leg, Promises: promises}.Sign(b.keys[0], b.records[leg])
			client{b.clusters[0], b.keys[0]}.drop(request, b.clusters[0].servers...)
		})
	},
}

func TestRandomDeals(t *testing.T) { eachSeed(t, []int{4, 4, 5, 7}, randomDeals) }

func randomDeals(w *world, n int) {
	w.runs = bothMachines
	w.stormyCluster(n)
	for range w.rng.IntN(3) {
		w.stormyCluster(pick(w, 4, 4, 4, 6, 7))
	}
	keys := []*identity.Key{w.party(), w.party(), w.party()}
	kinds := pick(w, []protocols.Kind{protocols.KindAdd}, []protocols.Kind{protocols.KindOrder},
		[]protocols.Kind{protocols.KindAdd, protocols.KindOrder})
	for i := range 1 + w.rng.IntN(2) {
		b := w.bargain(fmt.Sprint("deal ", i), keys[:2+w.rng.IntN(2)], kinds...)
		last := len(b.keys) - 1
		for leg := range b.keys {
			act := func() { b.accept(leg, false) }
			if leg == last && w.chance(0.6) {
				act = func() { pick(w, cheats...)(b, leg) }
			}
			w.after(w.upTo(storm/2), act)
		}
		w.after(w.upTo(storm), b.rush)
	}
	w.runFor(storm)
	w.heal()
	w.runFor(2 * time.Second) // Time for what was sent only once to have its effect.
	for _, b := range w.bargains {
		b.settle()
	}
}

func TestADealCompletesThoughEveryRightIsRevokedAfterThePromises(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		c.runs = bothMachines
		target := c.newCluster(4).start()
		b := c.start().bargain("sale", []*identity.Key{c.party(), c.party()}, protocols.KindAdd, protocols.KindOrder)
		b.accept(0, false)
		c.awaitClients()
		for _, s := range slices.Concat(c.servers, target.servers) {
			s.rules.grants = nil
		}
		inquiry := deal.NewInquiry(c.committee, b.terms.ID(), b.terms, true)
		buyer := client{c, b.keys[1]}
		buyer.query(inquiry, func() {
			status, _ := inquiry.Status()
			buyer.write(b.sign(1, status.Promises[0]), gset.WaitVisible, func(*protocols.Refusal) {
				b.stored = b.terms.All()
			})
		})
		c.awaitClients()
		b.settle()
	})
}

func TestADealSurvivesACrashOfAllCarriersBetweenMatchAndDelivery(t *testing.T) {
	scenario(t, 4, func(c *cluster) {
		target := c.newCluster(7).start()
		b := c.start().bargain("sale", []*identity.Key{c.party(), c.party()},
			protocols.KindAdd).variant(func(v *bargain) {
			v.terms.Label = "sale elsewhere"
			v.terms.Legs[0].Target = target.committee.ID()
		})
		b.accept(0, false)
		b.gather(1, func(promises deal.Promises) {
			for _, s := range target.servers {
				s.crash()
			}
			client{c, b.keys[1]}.drop(b.sign(1, promises), c.servers...)
		})
		c.runFor(time.Second)
		for _, s := range c.servers {
			c.expect(len(s.view().MatchedDeals()) == 1, "the scene is not set")
			s.crash()
		}
		b.stored = b.terms.All()
		c.heal()
		b.settle()
	})
}
