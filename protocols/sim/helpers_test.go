package sim

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/helpers"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A helpedDeal is one deal with helpers. The other tests cover sets and clusters, so here the set is a list
// that each reader sees in an order of its own, and a target is one gate.
type helpedDeal struct {
	*world
	terms   *deal.Terms
	parties []*identity.Key
	helpers []*helperProcess
	gates   map[identity.ClusterID]*deal.Gate
	set     [][]byte
	readers []func([]byte)
	// signed and landed are the legs that are accepted, and in their targets.
	signed, landed deal.Legs
	// board is what the parties are told.
	board *deal.Board
}

const setDelay = 100 * ms

var legRecord = []byte("record")

// Each target's promise is its own ID.
func promiseOf(target identity.ClusterID) func(*deal.Terms, deal.Promise) bool {
	return func(_ *deal.Terms, p deal.Promise) bool { return bytes.Equal(p, target[:]) }
}

func (w *world) helpedDeal(n int) *helpedDeal {
	d := &helpedDeal{world: w, gates: map[identity.ClusterID]*deal.Gate{}}
	d.terms = &deal.Terms{Helpers: &deal.Helpers{Set: "board"}}
	for range 2 + w.rng.IntN(2) {
		party := w.newKey()
		target := identity.ClusterID{byte(w.rng.IntN(4))}
		d.parties = append(d.parties, party)
		d.gates[target] = deal.NewGate(target, promiseOf(target))
		d.terms.Legs = append(d.terms.Legs, deal.Leg{
			Party: party.Public(), Target: target, Into: protocols.Object{Kind: protocols.KindOrder, Name: "l"},
			Record: protocols.IDOf(legRecord), Size: uint32(len(legRecord)),
		})
	}
	for i := range n {
		h := &helperProcess{helpedDeal: d, key: w.newKey(), lies: i < (n-1)/2, listed: map[identity.ClusterID]bool{}}
		for _, target := range d.terms.Targets() {
			h.listed[target] = w.chance(0.6)
		}
		d.helpers = append(d.helpers, h)
		d.terms.Helpers.Keys = append(d.terms.Helpers.Keys, h.key.Public())
	}
	w.expect(d.terms.Seal() == nil, "the terms are bad")
	d.board = deal.NewBoard(d.terms)
	d.watch(d.board.Read)
	return d
}

func (d *helpedDeal) post(record []byte) {
	if slices.ContainsFunc(d.set, func(held []byte) bool { return bytes.Equal(held, record) }) {
		return
	}
	d.set = append(d.set, record)
	for _, read := range d.readers {
		d.after(d.upTo(setDelay), func() { read(record) })
	}
}

// watch shows a reader what the set holds at once, and later records as they come.
func (d *helpedDeal) watch(read func([]byte)) {
	d.readers = append(d.readers, read)
	for _, i := range d.rng.Perm(len(d.set)) {
		read(d.set[i])
	}
}

// deliver brings a leg to its target with some votes, and reports whether it is there.
func (d *helpedDeal) deliver(leg int, votes []helpers.Vote) bool {
	target := d.terms.Legs[leg].Target
	for _, vote := range votes {
		p := &deal.Parcel{
			Terms: d.terms, Leg: leg, Record: legRecord, Promise: target[:], Carrier: vote.Helper, Vote: vote.Signature,
		}
		if d.gates[target].Admit(p) == nil {
			d.notef("leg %d lands", leg)
			d.expect(d.signed == d.terms.All(), "deal safety: leg %d landed, and not all have accepted", leg)
			d.landed = d.landed.With(leg)
			return true
		}
	}
	return false
}

func (d *helpedDeal) sign(leg int) {
	a := deal.Acceptance{Terms: d.terms, Leg: leg}
	for _, target := range d.terms.Targets() {
		a.Promises.Targets = append(a.Promises.Targets, target[:])
	}
	request, err := a.Sign(d.parties[leg], legRecord)
	d.expect(err == nil, "%v", err)
	posting, _ := deal.PostAcceptance(request)
	d.notef("leg %d is signed", leg)
	d.signed = d.signed.With(leg)
	d.post(posting)
}

// accept is a party's part: it signs if its poll says that it may.
func (d *helpedDeal) accept(leg int) {
	poll := helpers.NewPoll(d.terms, d.rng.Uint64()|1)
	ended := false
	d.post(poll.Query())
	d.watch(func(record []byte) {
		if ended {
			return
		}
		poll.Read(record)
		ended = poll.Promised() || poll.Refused()
		if poll.Promised() {
			d.expectCorrectCarriers()
			d.sign(leg)
		}
	})
}

func (d *helpedDeal) expectCorrectCarriers() {
	for leg, l := range d.terms.Legs {
		carries := func(h *helperProcess) bool { return !h.lies && h.listed[l.Target] }
		d.expect(slices.ContainsFunc(d.helpers, carries), "a party signs, and no correct helper can carry leg %d", leg)
	}
}

// A helperProcess does what package helper does, or else lies.
type helperProcess struct {
	*helpedDeal
	key    *identity.Key
	lies   bool
	listed map[identity.ClusterID]bool
	// rules are those of its present run.
	rules *helpers.Helper
}

func (h *helperProcess) newRules() *helpers.Helper {
	return &helpers.Helper{
		Key: h.key, Set: "board", Index: newDisk(newTable()),
		Target: func(id identity.ClusterID) func(*deal.Terms, deal.Promise) bool {
			if !h.listed[id] {
				return nil
			}
			return promiseOf(id)
		},
	}
}

// restart loses the index, and all that the last run had yet to do.
func (h *helperProcess) restart() {
	rules := h.newRules()
	h.rules = rules
	h.watch(func(record []byte) {
		if h.rules == rules {
			h.act(rules.Read(record))
		}
	})
	h.review()
}

func (h *helperProcess) review() {
	h.rules.Review()
	for h.rules.Reviewing() {
		h.act(h.rules.Step())
	}
}

func (h *helperProcess) act(out helpers.Output) {
	rules := h.rules
	soon := func(do func()) {
		h.after(h.upTo(setDelay), func() {
			if h.rules == rules {
				do()
			}
		})
	}
	for _, record := range out.Post {
		soon(func() { h.post(record) })
	}
	for leg := range h.terms.Legs {
		if !out.Carry.Has(leg) {
			continue
		}
		id := protocols.LegID{Deal: h.terms.ID(), Number: uint8(leg)}
		notice := deal.PostNotice(h.key, h.terms.Coordinator, id, 7)
		isNotice := func(record []byte) bool { return bytes.Equal(record, notice) }
		h.expect(!slices.ContainsFunc(h.set, isNotice), "leg %d is carried again", leg)
		soon(func() {
			h.expect(h.deliver(leg, rules.Votes(h.terms)), "a correct helper brought too few votes")
			soon(func() { h.post(notice) })
		})
	}
}

// lie may promise anything, and post a vote and false notices at once. It takes every vote that it can find to
// the first leg's target, and no other.
func (h *helperProcess) lie() {
	if h.chance(0.7) {
		for _, target := range h.terms.Targets() {
			h.listed[target] = h.chance(0.8)
		}
		rules := h.newRules()
		rules.Review()
		for _, record := range rules.Read(helpers.NewPoll(h.terms, 1).Query()).Post {
			h.post(record)
		}
	}
	id := h.terms.ID()
	self := h.key.Public()
	own := deal.Vote(h.key, h.terms)
	if h.chance(0.3) {
		vote := &pb.HelperVote{Deal: id[:], Helper: self[:], Signature: own[:]}
		h.post(pb.Marshal(&pb.Posting{Of: &pb.Posting_Vote{Vote: vote}}))
	}
	for leg := range h.terms.Legs {
		if h.chance(0.3) {
			h.post(deal.PostNotice(h.key, h.terms.Coordinator, protocols.LegID{Deal: id, Number: uint8(leg)}, 8))
		}
	}
	h.deliver(0, []helpers.Vote{{Helper: self, Signature: own}})
	h.watch(func(record []byte) {
		var m pb.Posting
		if pb.Unmarshal(record, &m, 8) == nil && m.GetVote() != nil {
			helper := m.GetVote().GetHelper()
			signature := m.GetVote().GetSignature()
			h.deliver(0, []helpers.Vote{{Helper: identity.PublicKey(helper), Signature: identity.Signature(signature)}})
		}
	})
}

func TestRandomHelpers(t *testing.T) { eachSeed(t, []int{3, 3, 1, 4, 5}, randomHelpers) }

func randomHelpers(w *world, n int) {
	d := w.helpedDeal(n)
	for _, h := range d.helpers {
		if h.lies {
			w.after(w.upTo(storm), h.lie)
			continue
		}
		for range 1 + w.rng.IntN(3) {
			w.after(w.upTo(storm), h.restart)
		}
	}
	polls := w.chance(0.5) // Parties of the release do not.
	for leg := range d.parties {
		switch {
		case w.chance(0.1):
		case polls:
			w.after(w.upTo(storm), func() { d.accept(leg) })
		default:
			w.after(w.upTo(storm), func() { d.sign(leg) })
		}
	}
	w.runFor(patience)
	w.expect(d.landed == 0 || d.landed == d.terms.All(), "half a deal: legs %b have landed", d.landed)
	w.expect(!polls || d.signed != d.terms.All() || d.landed != 0, "deal liveness: a promised deal has not landed")
	w.expect(d.board.Delivered&^d.landed == 0, "a party was told of a leg that has not landed")

	// Once the correct helpers list every target, the deal must go through, whatever the liars have done.
	for _, h := range d.helpers[(n-1)/2:] {
		for _, target := range d.terms.Targets() {
			h.listed[target] = true
		}
		h.review()
	}
	for leg := range d.parties {
		if !d.signed.Has(leg) {
			d.accept(leg)
		}
	}
	w.await(patience, func() string {
		if !d.board.Complete() {
			return fmt.Sprintf("deal liveness: legs %b are signed, and %b have landed", d.signed, d.landed)
		}
		return ""
	})
}
