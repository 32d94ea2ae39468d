package tendermint

import (
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
)

func TestAVoteOrAQuorumMustBearItsSignatures(t *testing.T) {
	four := fixture.NewCluster(4)
	vote := Vote{Precommit, 1, 0, letter('A').Digest()}
	fixture.Must(VerifyVote(four.Committee, 0, Sign(four.Committee, four.Keys[0], vote).Proto()))
	fixture.Refused(t, "another's vote")(VerifyVote(four.Committee, 1,
		Sign(four.Committee, four.Keys[0], vote).Proto()))

	verify := func(v Vote, claimed identity.MemberSet, signers ...identity.Member) (*Quorum, error) {
		q := Quorum{Vote: v, signers: claimed}
		for _, m := range signers {
			signed := Sign(four.Committee, four.Keys[m], v)
			q.signatures = append(q.signatures, signed.signature[:]...)
		}
		return VerifyQuorum(four.Committee, Precommit, q.Proto())
	}
	fixture.Must(verify(vote, 0b111, 0, 1, 2))
	fixture.Refused(t, "too few")(verify(vote, 0b11, 0, 1))
	fixture.Refused(t, "a wrong signature")(verify(vote, 0b111, 0, 1, 1))
	fixture.Refused(t, "a stranger")(verify(vote, 0b10011, 0, 1, 2))
	fixture.Refused(t, "prevotes")(verify(Vote{Prevote, 1, 0, vote.Digest}, 0b111, 0, 1, 2))
	fixture.Refused(t, "votes for nil")(verify(Vote{Precommit, 1, 0, Nil}, 0b111, 0, 1, 2))
}

func TestOnlyAProposersFirstProposalCounts(t *testing.T) {
	b := newBench(t)
	b.offer(0, 'A', NoRound)
	b.offer(0, 'B', NoRound)
	b.expect("prevote 0 A")
}

func TestAnOlderPolkaDoesNotReplaceTheValidValue(t *testing.T) {
	b := lockedOnA(t)
	b.OnPolka(Polka[letter]{'B', &Quorum{Vote: Vote{Prevote, 1, 0, letter('B').Digest()}}})
	fixture.Expect(t, b.Valid.Value == 'A', "it would propose a value that locked members refuse")
}
