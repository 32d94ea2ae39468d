package order

import (
	"bytes"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A decision is a value with its certificate: a quorum's precommits from one round, or else a
// quorum's commits from SmartBFT.
type decision struct {
	*Value
	precommits *votingpb.Quorum
	commits    []*pb.CommitSignature
}

// valueFields is what the messages for a decision have in common.
type valueFields interface {
	GetHeader() []byte
	GetPayload() []byte
	GetMetadata() []byte
}

func valueIn(m valueFields) *votingpb.Value {
	return &votingpb.Value{Header: m.GetHeader(), Payload: m.GetPayload(), Metadata: m.GetMetadata()}
}

func verifyDecision(committee *identity.Committee, m *votingpb.Decision) (decision, error) {
	value, err := ParseValue(committee, valueIn(m))
	if err != nil {
		return decision{}, err
	}
	if m.GetPrecommits() == nil {
		commits, err := verifyCommits(committee, value, m.GetCommits())
		return decision{Value: value, commits: commits}, err
	}
	precommits, err := verifyQuorumFor(committee, tendermint.Precommit, m.GetPrecommits(), value)
	return decision{Value: value, precommits: precommits.Proto()}, err
}

func verifyQuorumFor(
	committee *identity.Committee, step tendermint.Step, m *votingpb.Quorum, v *Value,
) (*tendermint.Quorum, error) {
	quorum, err := tendermint.VerifyQuorum(committee, step, m)
	if err != nil {
		return nil, err
	}
	if quorum.Height != v.Height || quorum.Digest != v.digest {
		return nil, errors.New("a quorum's votes are for another value")
	}
	return quorum, nil
}

// maxCommitMessage bounds what a commit signs: a digest, and a list of SmartBFT's nodes.
const maxCommitMessage = protocols.DigestSize + 256

// verifyCommits returns the commits with nothing but what is signed, since they are stored.
func verifyCommits(committee *identity.Committee, v *Value, all []*pb.CommitSignature) ([]*pb.CommitSignature, error) {
	var signers identity.MemberSet
	var verified []*pb.CommitSignature
	for _, c := range all {
		number := c.GetSigner()
		signature := c.GetValue()
		message := c.GetMessage()
		signer := identity.Member(number - 1) // SmartBFT counts from 1.
		if number < 1 || number > uint64(committee.N()) {
			return nil, errors.New("a commit is not a member's")
		}
		if signers.Has(signer) {
			continue // SmartBFT passed over a repeat unchecked, and so may have stored one.
		}
		isSigned := len(signature) == identity.SignatureSize
		if !isSigned || len(message) > maxCommitMessage || !bytes.HasPrefix(message, v.digest[:]) {
			return nil, errors.New("a commit is malformed, or is for another value")
		}
		key := committee.Key(signer)
		if !key.Verify(identity.PurposeCommit, committee.Domain(), message, identity.Signature(signature)) {
			return nil, errors.New("a commit's signature is wrong")
		}
		signers = signers.With(signer)
		verified = append(verified, &pb.CommitSignature{Signer: number, Value: signature, Message: message})
	}
	if signers.Len() < committee.Quorum() || !v.smartBFT {
		return nil, errors.New("a decision has too few signatures")
	}
	return verified, nil
}

// certifiedDigest returns the digest of the value that a stored decision's certificate is for.
func certifiedDigest(m *votingpb.Decision) (digest protocols.Digest) {
	if commits := m.GetCommits(); len(commits) > 0 {
		copy(digest[:], commits[0].GetMessage())
	} else {
		copy(digest[:], m.GetPrecommits().GetVote().GetDigest())
	}
	return digest
}
