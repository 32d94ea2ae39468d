package order

import (
	"fmt"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

var four = fixture.NewCluster(4)

// admittedBy returns a request with the admissions of some members.
func admittedBy(kind protocols.Kind, members ...identity.Member) Admitted {
	r := Admitted{Request: four.Request(protocols.Header{Kind: kind, Name: "l"}, "entry").Request()}
	digests := []protocols.Digest{r.Request.Digest}
	for _, m := range members {
		r.add(four.Committee, newAdmission(SignAdmission(four.Committee, four.Keys[m], digests), digests))
	}
	return r
}

// received returns a value as another member has it.
func received(m Metadata, requests ...Admitted) *Value {
	return fixture.Must(ParseValue(four.Committee, NewValue(m, requests).Proto()))
}

func TestAnAdmissionMustBearItsMembersSignature(t *testing.T) {
	m := SignAdmission(four.Committee, four.Keys[0], []protocols.Digest{{1}})
	for _, m.Member = range []uint32{1, 4} {
		fixture.Refused(t, "another's admission")(verifyAdmission(four.Committee, m))
	}
}

func TestAValueHasOrderedRequestsOnceEachAndOneEncoding(t *testing.T) {
	good := admittedBy(protocols.KindOrder, 0, 1)
	fixture.Must(received(Metadata{}, good).Admitted(four.Committee))
	fixture.Refused(t, "a repeat")(received(Metadata{}, good, good).Admitted(four.Committee))
	fixture.Refused(t, "an add")(received(Metadata{}, admittedBy(protocols.KindAdd, 0, 1)).Admitted(four.Committee))
	padded := NewValue(Metadata{Height: 1}, nil).Proto()
	padded.Metadata = append(padded.Metadata, padded.Metadata[1:]...)
	fixture.Refused(t, "padded metadata")(ParseValue(four.Committee, padded))
}

func TestAProposalIsValidOnlyFromItsProposerAndWithItsAdmissions(t *testing.T) {
	h := host{fixture.Must(New(Config{Committee: four.Committee, Key: four.Keys[3], Storage: noStorage{}}))}
	first := Metadata{Height: 1, Proposer: 0, History: h.chain.history}
	good := received(first, admittedBy(protocols.KindOrder, 0, 1))
	fixture.Expect(t, h.Valid(good, 0), "a good value is invalid")
	fixture.Expect(t, !h.Valid(good, 1), "a value may name another proposer")
	unadmitted := received(first, admittedBy(protocols.KindOrder, 0))
	fixture.Expect(t, !h.Valid(unadmitted, 0), "f admissions are enough")
	fixture.Expect(t, !h.Valid(unadmitted, 0), "a verdict that is remembered is the wrong one")

	h.chain.afterSmartBFT = true
	unadmitted.smartBFT = true
	h.peers[0].bound = unadmitted.digest
	fixture.Expect(t, !h.Valid(unadmitted, 0), "one member's word binds it to a value of SmartBFT's")
	h.peers[1].bound = unadmitted.digest
	fixture.Expect(t, h.Valid(unadmitted, 0), "the word of f+1 does not")
}

func TestARejoiningServerWaitsForAllItsWitnesses(t *testing.T) {
	m := fixture.Must(New(Config{Committee: four.Committee, Key: four.Keys[3], Storage: noStorage{}}))
	m.SetLife(1)
	for witness := range identity.Member(3) {
		fixture.Expect(t, m.rejoining.sitsOut == 0, fmt.Sprint(witness, " witnesses were enough"))
		m.noteRejoining(witness, &report{yourLife: 1})
		m.rejoin()
	}
	fixture.Expect(t, m.rejoining.sitsOut > 0, "all were not enough")
}

func TestPrecommitsCertifyOneValueAtOneHeight(t *testing.T) {
	v := received(Metadata{Height: 1})
	verify := func(height tendermint.Height, digest protocols.Digest) (*tendermint.Quorum, error) {
		vote := tendermint.Vote{Step: tendermint.Precommit, Height: height, Digest: digest}
		q := &votingpb.Quorum{Signers: 0b111}
		for _, key := range four.Keys[:3] {
			signed := tendermint.Sign(four.Committee, key, vote).Proto()
			q.Vote = signed.GetVote()
			q.Signatures = append(q.Signatures, signed.GetSignature()...)
		}
		return verifyQuorumFor(four.Committee, tendermint.Precommit, q, v)
	}
	fixture.Must(verify(1, v.digest))
	fixture.Refused(t, "another height's")(verify(2, v.digest))
	fixture.Refused(t, "another value's")(verify(1, protocols.Digest{1}))
}

func TestSmartBFTsCommitsMustBeMembersAndForTheValue(t *testing.T) {
	v := &Value{smartBFT: true, digest: protocols.Digest{1}}
	verify := func(digest protocols.Digest, signers ...uint64) ([]*pb.CommitSignature, error) {
		var commits []*pb.CommitSignature
		for i, signer := range signers {
			signature := four.Keys[i].Sign(identity.PurposeCommit, four.ID(), digest[:])
			commits = append(commits, &pb.CommitSignature{Signer: signer, Value: signature[:], Message: digest[:]})
		}
		return verifyCommits(four.Committee, v, commits)
	}
	fixture.Must(verify(v.digest, 1, 2, 3))
	fixture.Refused(t, "a wrong signature")(verify(v.digest, 1, 2, 4))
	fixture.Refused(t, "a stranger")(verify(v.digest, 1, 2, 5))
	fixture.Refused(t, "another value's")(verify(protocols.Digest{2}, 1, 2, 3))
}

// noStorage is empty, and forgets what it is given.
type noStorage struct{ protocols.Writer }

func (noStorage) Get([]byte) ([]byte, bool)                  { return nil, false }
func (noStorage) Scan(_, _ []byte, _ func(_, _ []byte) bool) {}
func (noStorage) Set(_, _ []byte)                            {}
func (noStorage) LogSize() uint64                            { return 0 }
func (noStorage) Err() error                                 { return nil }

func TestAValueHasABoundedNumberOfRecords(t *testing.T) {
	full := four.Request(protocols.Header{Kind: protocols.KindOrder, Name: "l"},
		make([]string, protocols.MaxRequestRecords)...)
	tooMany := slices.Repeat([]Admitted{{Request: full.Request()}}, maxValueRecords/protocols.MaxRequestRecords+1)
	fixture.Refused(t, "a value with too many")(received(Metadata{}, tooMany...).Requests())
}
