package helpers

import (
	"encoding/binary"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Helper is one helper's rules. Its memory does not grow: all that it learns goes in its index. All
// that must outlive it, its promises included, is in the set. It is not safe for concurrent use.
//
// It only takes notes until its first [Helper.Review], which is due when it has read all that the set
// held at its start. Otherwise it would carry old deals again, before it came to their notices.
type Helper struct {
	Key     *identity.Key
	Cluster identity.ClusterID
	Set     protocols.Name
	// Index must be empty at first. It need not be durable.
	Index protocols.Writer
	// Target returns how to tell that a promise is a target's own, or nil if legs cannot be carried there.
	Target func(identity.ClusterID) (binds func(*deal.Terms, deal.Promise) bool)

	acting bool
	// reviewFrom is the least key that the review has yet to visit, or nil if none is under way.
	reviewFrom []byte
}

// Output is what a helper must do about one deal. It is put out once, so whoever runs the helper must
// keep trying until it is done.
type Output struct {
	Terms *deal.Terms
	// Post are records to add to the set.
	Post [][]byte
	// Carry are legs to bring to their targets, with [Helper.Votes]. Each then gets a [deal.PostNotice].
	Carry deal.Legs
	// Unlisted are legs of a matched deal whose targets the operator should list.
	Unlisted deal.Legs
}

// Read takes any record of the set, in any order, and any number of times.
func (h *Helper) Read(record []byte) Output {
	affected := h.note(record)
	if affected == nil || !h.acting {
		return Output{}
	}
	return h.attend(affected)
}

// Review begins a pass through all deals, by [Helper.Step]. It is due whenever targets have been listed.
func (h *Helper) Review() {
	h.acting = true
	h.reviewFrom = []byte{tagTerms}
}

// Reviewing reports whether a review has steps left.
func (h *Helper) Reviewing() bool { return h.reviewFrom != nil }

// Step takes a review one deal further.
func (h *Helper) Step() Output {
	var next []byte
	if h.Reviewing() {
		h.Index.Scan(h.reviewFrom, []byte{tagQuery + 1}, func(key, _ []byte) bool {
			next = slices.Clone(key)
			return false
		})
	}
	if next == nil {
		h.reviewFrom = nil
		return Output{}
	}
	h.reviewFrom = slices.Concat(next, []byte{0})
	return h.attend(next)
}

// Votes returns the votes of t+1 helpers, for a deal with legs to carry. The helper's own is among them.
func (h *Helper) Votes(t *deal.Terms) []Vote {
	own := Vote{h.Key.Public(), deal.Vote(h.Key, t)}
	others := slices.DeleteFunc(h.tally(t).votes, func(v Vote) bool { return v.Helper == own.Helper })
	return append([]Vote{own}, others[:min(len(others), oneCorrect(t)-1)]...)
}

// Acceptance returns the ID of the record in the set that accepts a leg of a matched deal.
func (h *Helper) Acceptance(leg protocols.LegID) (id protocols.RecordID) {
	value, _ := h.Index.Get(keyOf(tagAcceptance, leg.Deal, leg.Number))
	copy(id[:], value)
	return id
}

// attend does all that is due for the deal or the query with that key.
func (h *Helper) attend(key []byte) Output {
	id := protocols.DealID(key[1:])
	encoded, _ := h.Index.Get(keyOf(tagTerms, id))
	t, err := deal.ParseTerms(encoded)
	if err != nil {
		return Output{} // No query or acceptance has brought the terms yet.
	}
	before := load[progress](h.Index, keyOf(tagProgress, id))
	s := step{Helper: h, terms: t, tally: h.tally(t), progress: before, out: Output{Terms: t}}
	switch {
	case s.tally.landed == t.All():
	case key[0] == tagQuery:
		s.answer(binary.BigEndian.Uint64(key[1+len(id):]))
	case s.progress.Accepted == t.All():
		s.promiseUnasked()
		s.vote()
		s.carry()
	}
	if s.progress != before {
		save(h.Index, keyOf(tagProgress, id), s.progress)
	}
	return s.out
}

// A step is one look at one deal.
type step struct {
	*Helper
	terms    *deal.Terms
	tally    tally
	progress progress
	out      Output
}

// promised returns the legs that the helper has promised, in this run or an earlier one.
func (s *step) promised() deal.Legs {
	return (s.progress.Promised | s.tally.own.Promised) & s.terms.All()
}

// promisable returns those legs, and any others that it can carry.
func (s *step) promisable() deal.Legs {
	legs := s.promised()
	for i, l := range s.terms.Legs {
		if !legs.Has(i) && s.Target(l.Target) != nil {
			legs = legs.With(i)
		}
	}
	return legs
}

func (s *step) promise(legs deal.Legs, nonce uint64) {
	s.out.Post = append(s.out.Post, postPromise(s.Key, s.terms, legs, nonce))
	s.progress.Promised = legs
}

// answer replies to a query, even with no legs, so that the party need not wait to learn what is wrong.
func (s *step) answer(nonce uint64) {
	key := nonceKey(tagAnswered, s.terms.ID(), nonce)
	_, answered := s.Index.Get(key)
	if answered || s.promised() == s.terms.All() {
		return
	}
	s.Index.Set(key, nil)
	s.promise(s.promisable(), nonce)
}

// promiseUnasked serves parties that signed with no poll, and targets that were listed after it.
func (s *step) promiseUnasked() {
	legs := s.promisable()
	if legs != s.promised() {
		s.promise(legs, 0)
	}
	if !s.progress.Warned {
		s.out.Unlisted = s.terms.All() &^ legs &^ s.tally.landed
		s.progress.Warned = true
	}
}

// vote does not ask what this helper can carry: the one correct helper that can may need its vote. But it
// waits for the promises, or a liar could use the vote to land one leg of a deal that nobody can finish.
func (s *step) vote() {
	if s.tally.promised != s.terms.All() || s.progress.Voted || s.tally.own.Voted {
		return
	}
	s.out.Post = append(s.out.Post, postVote(s.Key, s.terms))
	s.progress.Voted = true
}

// carry puts out only legs that their targets will take, so that junk never waits in line with real deals.
// Those that wait for votes or for a target to be listed cost nothing but their place in the index.
func (s *step) carry() {
	if len(s.tally.votes) < oneCorrect(s.terms) {
		return
	}
	done := s.progress.Handled | s.tally.own.Delivered | s.tally.landed
	for _, target := range s.terms.Targets() {
		var legs deal.Legs
		for i, l := range s.terms.Legs {
			if l.Target == target && !done.Has(i) {
				legs = legs.With(i)
			}
		}
		if legs == 0 {
			continue
		}
		binds := s.Target(target)
		if binds == nil {
			continue
		}
		s.progress.Handled |= legs
		if s.hasPromiseOf(target, binds) {
			s.out.Carry |= legs
		}
	}
}

// hasPromiseOf reports whether any party has gathered a target's promise.
func (s *step) hasPromiseOf(target identity.ClusterID, binds func(*deal.Terms, deal.Promise) bool) bool {
	for leg := range s.terms.Legs {
		value, found := s.Index.Get(keyOf(tagAcceptance, s.terms.ID(), byte(leg)))
		var m pb.Promises
		if !found || proto.Unmarshal(value[len(protocols.RecordID{}):], &m) != nil {
			continue
		}
		if binds(s.terms, deal.PromisesOf(&m).Of(s.terms, target)) {
			return true
		}
	}
	return false
}
