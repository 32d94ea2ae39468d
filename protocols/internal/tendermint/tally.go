package tendermint

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A tally is the votes of one step of one round. Only a member's first vote counts.
type tally struct {
	voters     identity.MemberSet
	byDigest   map[protocols.Digest]identity.MemberSet
	signatures map[identity.Member]identity.Signature
	// winner is the vote that a quorum has cast, if there is one. No two can have a quorum.
	winner *Vote
}

func newTally() tally {
	return tally{
		byDigest:   map[protocols.Digest]identity.MemberSet{},
		signatures: map[identity.Member]identity.Signature{},
	}
}

func (t *tally) add(committee *identity.Committee, v SignedVote) {
	if t.voters.Has(v.voter) {
		return
	}
	t.voters = t.voters.With(v.voter)
	t.signatures[v.voter] = v.signature
	t.byDigest[v.Digest] = t.byDigest[v.Digest].With(v.voter)
	if isQuorum(committee, t.byDigest[v.Digest]) {
		t.winner = &v.Vote
	}
}

// quorum returns the signatures for the winner, which must exist.
func (t *tally) quorum() *Quorum {
	q := &Quorum{Vote: *t.winner, signers: t.byDigest[t.winner.Digest]}
	for signer := range q.signers.Members() {
		signature := t.signatures[signer]
		q.signatures = append(q.signatures, signature[:]...)
	}
	return q
}

// A roundLog is the paper's message log, for one round.
type roundLog[V Value] struct {
	// proposal is the first that came from the round's proposer.
	proposal             *Proposal[V]
	prevotes, precommits tally
}

// logOf returns a round's messages, or nil if they are not kept. Only the present round and those
// on either side are, so a liar cannot fill memory. Whoever needs another's sends it again.
func (m *Machine[V]) logOf(round Round) *roundLog[V] {
	if round < m.Round-1 || round > m.Round+1 {
		return nil
	}
	if m.log[round] == nil {
		m.log[round] = &roundLog[V]{prevotes: newTally(), precommits: newTally()}
	}
	return m.log[round]
}

// won returns a quorum for a value that this server has, from the tallies that pick selects in
// the rounds from first on.
func (m *Machine[V]) won(first Round, pick func(*roundLog[V]) *tally) (value V, _ *Quorum) {
	for round := max(first, m.Round-1); round <= m.Round+1; round++ {
		if m.log[round] == nil {
			continue
		}
		votes := pick(m.log[round])
		if votes.winner == nil {
			continue
		}
		if value, known := m.valueOf(votes.winner.Digest); known {
			return value, votes.quorum()
		}
	}
	return value, nil
}

// valueOf looks a value up. Once a quorum has voted for its digest, it does not matter who sent it.
func (m *Machine[V]) valueOf(digest protocols.Digest) (value V, known bool) {
	if m.Valid != nil && m.Valid.Value.Digest() == digest {
		return m.Valid.Value, true
	}
	for _, log := range m.log {
		if log.proposal != nil && log.proposal.Value.Digest() == digest {
			return log.proposal.Value, true
		}
	}
	return value, false
}
