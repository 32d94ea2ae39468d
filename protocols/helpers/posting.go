// Package helpers holds the rules by which a deal's helpers agree to carry it, as pure state machines.
// It is exported for the client and the helper process to use.
//
// Of 2t+1 helpers t may lie, and a correct one may not know every target. They and the parties speak
// only through a set, so what one correct helper has read, all will. A party signs once its [Poll] has
// t+1 promises for each leg, so that each has a correct carrier. A [Helper] posts its vote once the deal
// is matched and has those promises, whatever it can carry itself, and brings t+1 votes to the targets
// that it knows. So one correct vote, without which no leg lands, means that every leg will land. That
// holds even for parties that signed with no poll.
package helpers

import (
	"encoding/binary"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

// maxFields is the most fields of a posting.
const maxFields = 8

var errBadPosting = errors.New("the posting is malformed, or wrongly signed")

// oneCorrect returns t+1.
func oneCorrect(t *deal.Terms) int { return (len(t.Helpers.Keys)-1)/2 + 1 }

// A promise is a helper's word that it will carry some legs. A helper's promises add up, and none is
// withdrawn. One that answers a query also says that the helper cannot carry the other legs just now.
type promise struct {
	deal   protocols.DealID
	legs   deal.Legs
	nonce  uint64
	helper identity.PublicKey
}

func (p promise) signed() []byte {
	message := binary.BigEndian.AppendUint64(p.deal[:], uint64(p.legs))
	return binary.BigEndian.AppendUint64(message, p.nonce)
}

func postPromise(key *identity.Key, t *deal.Terms, legs deal.Legs, nonce uint64) []byte {
	p := promise{t.ID(), legs, nonce, key.Public()}
	signature := key.Sign(identity.PurposeCarry, t.Coordinator, p.signed())
	m := &pb.HelperPromise{
		Deal: p.deal[:], Legs: uint64(legs), Nonce: nonce, Helper: p.helper[:], Signature: signature[:],
	}
	return pb.Marshal(&pb.Posting{Of: &pb.Posting_Promise{Promise: m}})
}

// signedPosting is what promises and votes have in common.
type signedPosting interface {
	GetDeal() []byte
	GetHelper() []byte
	GetSignature() []byte
}

func wellFormed(m signedPosting) bool {
	return len(m.GetDeal()) == len(protocols.DealID{}) &&
		len(m.GetHelper()) == len(identity.PublicKey{}) &&
		len(m.GetSignature()) == identity.SignatureSize
}

func parsePromise(cluster identity.ClusterID, m *pb.HelperPromise) (promise, error) {
	if !wellFormed(m) {
		return promise{}, errBadPosting
	}
	p := promise{protocols.DealID(m.GetDeal()), deal.Legs(m.GetLegs()), m.GetNonce(), identity.PublicKey(m.GetHelper())}
	if !p.helper.Verify(identity.PurposeCarry, cluster, p.signed(), identity.Signature(m.GetSignature())) {
		return promise{}, errBadPosting
	}
	return p, nil
}

// A Vote is one helper's [deal.Vote].
type Vote struct {
	Helper    identity.PublicKey
	Signature identity.Signature
}

func postVote(key *identity.Key, t *deal.Terms) []byte {
	id := t.ID()
	helper := key.Public()
	signature := deal.Vote(key, t)
	m := &pb.HelperVote{Deal: id[:], Helper: helper[:], Signature: signature[:]}
	return pb.Marshal(&pb.Posting{Of: &pb.Posting_Vote{Vote: m}})
}

func parseVote(cluster identity.ClusterID, m *pb.HelperVote) (protocols.DealID, Vote, error) {
	if !wellFormed(m) {
		return protocols.DealID{}, Vote{}, errBadPosting
	}
	v := Vote{identity.PublicKey(m.GetHelper()), identity.Signature(m.GetSignature())}
	if !v.Helper.Verify(identity.PurposeVote, cluster, m.GetDeal(), v.Signature) {
		return protocols.DealID{}, Vote{}, errBadPosting
	}
	return protocols.DealID(m.GetDeal()), v, nil
}
