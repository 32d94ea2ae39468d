package helpers

import (
	"encoding/binary"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

// note puts a record in the index. It returns the key of the deal or the query that is affected, or nil.
// Records come in any order, so a helper's word is kept even if the deal's terms are not known yet.
func (h *Helper) note(record []byte) (affected []byte) {
	var m pb.Posting
	if pb.Unmarshal(record, &m, maxFields) != nil {
		return nil
	}
	switch of := m.GetOf().(type) {
	case *pb.Posting_Query:
		return h.noteQuery(of.Query)
	case *pb.Posting_Promise:
		return h.notePromise(of.Promise)
	case *pb.Posting_Vote:
		return h.noteVote(of.Vote)
	}
	posting, _ := deal.ParsePosting(h.Cluster, record, func(protocols.DealID) bool { return true })
	switch {
	case posting.Acceptance != nil:
		return h.noteAcceptance(posting.Acceptance, protocols.IDOf(record))
	case posting.Notice != nil:
		return h.noteNotice(posting.Notice)
	}
	return nil
}

func (h *Helper) isNamedIn(t *deal.Terms) bool {
	return t.Coordinator == h.Cluster && t.Helpers != nil && t.Helpers.Set == h.Set &&
		slices.Contains(t.Helpers.Keys, h.Key.Public())
}

func (h *Helper) noteQuery(m *pb.HelperQuery) []byte {
	t, err := deal.ParseTerms(m.GetTerms())
	if err != nil || !h.isNamedIn(t) {
		return nil
	}
	key := nonceKey(tagQuery, t.ID(), m.GetNonce())
	h.Index.Set(keyOf(tagTerms, t.ID()), t.Encode())
	h.Index.Set(key, nil)
	return key
}

func (h *Helper) noteAcceptance(a *deal.Acceptance, record protocols.RecordID) []byte {
	id := a.Terms.ID()
	p := load[progress](h.Index, keyOf(tagProgress, id))
	if !h.isNamedIn(a.Terms) || p.Accepted.Has(a.Leg) {
		return nil
	}
	p.Accepted = p.Accepted.With(a.Leg)
	save(h.Index, keyOf(tagProgress, id), p)
	h.Index.Set(keyOf(tagAcceptance, id, byte(a.Leg)), append(record[:], pb.Marshal(a.Promises.Proto())...))
	h.Index.Set(keyOf(tagTerms, id), a.Terms.Encode())
	return keyOf(tagTerms, id)
}

func (h *Helper) notePromise(m *pb.HelperPromise) []byte {
	p, err := parsePromise(h.Cluster, m)
	if err != nil {
		return nil
	}
	if p.helper == h.Key.Public() {
		h.Index.Set(nonceKey(tagAnswered, p.deal, p.nonce), nil)
	}
	return h.noteStatement(p.deal, p.helper, func(s *statements) { s.Promised |= p.legs })
}

func (h *Helper) noteVote(m *pb.HelperVote) []byte {
	id, vote, err := parseVote(h.Cluster, m)
	if err != nil {
		return nil
	}
	return h.noteStatement(id, vote.Helper, func(s *statements) {
		s.Voted = true
		s.Vote = vote.Signature
	})
}

func (h *Helper) noteNotice(n *deal.Notice) []byte {
	return h.noteStatement(n.Leg.Deal, n.Helper, func(s *statements) {
		if s.Delivered.Has(int(n.Leg.Number)) {
			return
		}
		s.Delivered = s.Delivered.With(int(n.Leg.Number))
		if n.Index != 0 {
			notice := binary.BigEndian.AppendUint64([]byte{n.Leg.Number}, n.Index)
			h.Index.Append(keyOf(tagIndexes, n.Leg.Deal, n.Helper[:]...), notice)
		}
	})
}

func (h *Helper) noteStatement(id protocols.DealID, helper identity.PublicKey, change func(*statements)) []byte {
	key := keyOf(tagStatements, id, helper[:]...)
	before := load[statements](h.Index, key)
	after := before
	change(&after)
	if after == before {
		return nil
	}
	save(h.Index, key, after)
	return keyOf(tagTerms, id)
}
