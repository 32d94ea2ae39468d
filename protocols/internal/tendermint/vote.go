package tendermint

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
)

// A Height numbers the decisions, from 1.
type Height uint64

// A Round numbers the attempts to decide one height, from 0.
type Round int32

const (
	// NoRound is the paper's −1: there has been no such round.
	NoRound Round = -1
	// MaxRound keeps arithmetic on rounds from overflowing.
	MaxRound Round = math.MaxInt32 / 2
)

// ParseRound checks a round as it travels.
func ParseRound(number uint32) (Round, error) {
	if number > uint32(MaxRound) {
		return 0, errors.New("a round is out of range")
	}
	return Round(number), nil
}

// A Step is how far a server has come in a round. It also says which of the two votes a vote is.
type Step uint8

// The steps, in their order.
const (
	Propose Step = iota
	Prevote
	Precommit
)

// Nil is the digest in a vote for no value.
var Nil protocols.Digest

// A Vote is what a member signs.
type Vote struct {
	Step   Step
	Height Height
	Round  Round
	Digest protocols.Digest
}

func (v Vote) purpose() identity.Purpose {
	if v.Step == Precommit {
		return identity.PurposePrecommit
	}
	return identity.PurposePrevote
}

// signed covers the round. Otherwise precommits of different rounds could be put together into a
// certificate for a value that no quorum was ever locked on.
func (v Vote) signed() []byte {
	message := binary.BigEndian.AppendUint64(nil, uint64(v.Height))
	message = binary.BigEndian.AppendUint32(message, uint32(v.Round))
	return append(message, v.Digest[:]...)
}

func (v Vote) proto() *votingpb.Vote {
	return &votingpb.Vote{
		Precommit: v.Step == Precommit,
		Height:    uint64(v.Height),
		Round:     uint32(v.Round),
		Digest:    v.Digest[:],
	}
}

func parseVote(m *votingpb.Vote) (Vote, error) {
	round, err := ParseRound(m.GetRound())
	if err != nil || len(m.GetDigest()) != protocols.DigestSize {
		return Vote{}, errors.New("a vote is malformed")
	}
	v := Vote{Step: Prevote, Height: Height(m.GetHeight()), Round: round, Digest: protocols.Digest(m.GetDigest())}
	if m.GetPrecommit() {
		v.Step = Precommit
	}
	return v, nil
}

// A SignedVote is a vote with a good signature. Only [Sign] and [VerifyVote] make one.
type SignedVote struct {
	Vote
	voter     identity.Member
	signature identity.Signature
}

// Sign returns the vote of the member that has the key.
func Sign(committee *identity.Committee, key *identity.Key, v Vote) SignedVote {
	voter, _ := committee.Member(key.Public())
	return SignedVote{v, voter, key.Sign(v.purpose(), committee.Domain(), v.signed())}
}

// VerifyVote checks a member's vote.
func VerifyVote(committee *identity.Committee, voter identity.Member, m *votingpb.SignedVote) (SignedVote, error) {
	v, err := parseVote(m.GetVote())
	if err != nil || len(m.GetSignature()) != identity.SignatureSize {
		return SignedVote{}, errors.New("a vote is malformed")
	}
	signature := identity.Signature(m.GetSignature())
	if !committee.Key(voter).Verify(v.purpose(), committee.Domain(), v.signed(), signature) {
		return SignedVote{}, errors.New("a vote's signature is wrong")
	}
	return SignedVote{v, voter, signature}, nil
}

// Proto returns the vote as it travels.
func (v SignedVote) Proto() *votingpb.SignedVote {
	return &votingpb.SignedVote{Vote: v.proto(), Signature: v.signature[:]}
}

// A Quorum is one vote for a value, with good signatures from enough members that any two such
// groups share a correct one.
type Quorum struct {
	Vote
	signers identity.MemberSet
	// signatures are end to end, in the order of the signers.
	signatures []byte
}

// isQuorum is the paper's "2f+1", which is enough only when n = 3f+1.
func isQuorum(committee *identity.Committee, members identity.MemberSet) bool {
	return members.Len() >= committee.Quorum()
}

// VerifyQuorum checks a quorum of votes of one step.
func VerifyQuorum(committee *identity.Committee, step Step, m *votingpb.Quorum) (*Quorum, error) {
	v, err := parseVote(m.GetVote())
	signers := identity.MemberSet(m.GetSigners())
	switch {
	case err != nil || v.Step != step || v.Digest == Nil || signers&^committee.All() != 0:
		return nil, errors.New("a quorum of votes is malformed")
	case !isQuorum(committee, signers) || len(m.GetSignatures()) != signers.Len()*identity.SignatureSize:
		return nil, errors.New("a quorum has too few signatures")
	}
	rest := m.GetSignatures()
	for signer := range signers.Members() {
		if !committee.Key(signer).Verify(v.purpose(), committee.Domain(), v.signed(), identity.Signature(rest)) {
			return nil, errors.New("a quorum has a wrong signature")
		}
		rest = rest[identity.SignatureSize:]
	}
	return &Quorum{v, signers, m.GetSignatures()}, nil
}

// Proto returns the quorum as it travels, and nil for none.
func (q *Quorum) Proto() *votingpb.Quorum {
	if q == nil {
		return nil
	}
	return &votingpb.Quorum{Vote: q.proto(), Signers: uint64(q.signers), Signatures: q.signatures}
}
