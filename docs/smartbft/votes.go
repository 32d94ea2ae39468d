package main

import (
	"bytes"
	"crypto/sha256"
	"errors"

	bft "github.com/hyperledger/SmartBFT/pkg/types"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// hexDigestSize is the length of a proposal's digest. A vote signs that, followed by data of the library's own.
const hexDigestSize = 2 * sha256.Size

var errVote = errors.New("a vote is not valid")

// votes signs this server's votes, and checks those of the others.
type votes struct {
	self    serverID
	key     ed25519.PrivateKey
	members map[serverID]ed25519.PublicKey
}

func newVotes(self serverID) *votes {
	v := &votes{self: self, key: keyOf(self), members: map[serverID]ed25519.PublicKey{}}
	for id := serverID(1); id <= serverCount; id++ {
		v.members[id] = publicOf(keyOf(id))
	}
	return v
}

func (v *votes) Sign(message []byte) []byte { return ed25519.Sign(v.key, message) }

func (v *votes) SignProposal(p bft.Proposal, auxiliary []byte) *bft.Signature {
	message := append([]byte(p.Digest()), auxiliary...)
	return &bft.Signature{ID: v.self, Msg: message, Value: v.Sign(message)}
}

func (v *votes) VerifySignature(s bft.Signature) error {
	key, isMember := v.members[s.ID]
	if !isMember || !ed25519.Verify(key, s.Msg, s.Value) {
		return errVote
	}
	return nil
}

func (v *votes) VerifyConsenterSig(s bft.Signature, p bft.Proposal) ([]byte, error) {
	auxiliary, isForProposal := bytes.CutPrefix(s.Msg, []byte(p.Digest()))
	if !isForProposal {
		return nil, errVote
	}
	return auxiliary, v.VerifySignature(s)
}

func (*votes) AuxiliaryData(message []byte) []byte { return message[min(hexDigestSize, len(message)):] }
func (*votes) VerificationSequence() uint64        { return 0 }
