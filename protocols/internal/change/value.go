package change

import (
	"encoding/binary"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// An attempt is one try at an approved plan, by one of the members that it involves.
type attempt struct {
	*Plan
	number  uint64
	starter identity.PublicKey
	signed  *pb.Signature
}

// A budget is what attempts are counted against.
type budget struct {
	plan    protocols.Digest
	starter identity.PublicKey
}

func attemptMessage(plan *Plan, number uint64) []byte {
	return binary.BigEndian.AppendUint64(plan.ID[:], number)
}

func newAttempt(plan *Plan, number uint64, key *identity.Key) *attempt {
	signed := sign(key, identity.PurposeAttempt, plan.Old, attemptMessage(plan, number))
	return &attempt{plan, number, key.Public(), signed}
}

func parseApproved(committee *identity.Committee, m *pb.Plan) (*Plan, error) {
	plan, err := ParsePlan(committee, m)
	if err != nil {
		return nil, err
	}
	return plan, plan.CheckApproved()
}

func parseAttempt(committee *identity.Committee, m *pb.Attempt) (*attempt, error) {
	plan, err := parseApproved(committee, m.GetPlan())
	if err != nil {
		return nil, err
	}
	message := attemptMessage(plan, m.GetNumber())
	starters, err := signersOf([]*pb.Signature{m.GetStarter()}, identity.PurposeAttempt, committee, message)
	if err != nil || !plan.Involves(starters[0]) {
		return nil, errors.New("only an old or a new member whose key is not stolen can apply the plan")
	}
	return &attempt{plan, m.GetNumber(), starters[0], m.GetStarter()}, nil
}

func (a *attempt) proto() *pb.Attempt {
	return &pb.Attempt{Plan: a.encoded, Number: a.number, Starter: a.signed}
}

func (a *attempt) budget() budget { return budget{a.ID, a.starter} }

// succession returns what is decided if the attempt ends at a cut, or with none if it is called off.
func (a *attempt) succession(cut *gset.Point) []byte {
	s := &pb.Succession{Plan: a.ID[:], Attempt: a.number, Starter: a.starter[:]}
	if cut != nil {
		s.Cut = cut.Proto()
		s.F = a.encoded.GetF()
		s.Members = a.encoded.GetMembers()
		s.Stolen = a.encoded.GetStolen()
	}
	return pb.Marshal(s)
}

// cutMessage names the attempt, so that no signature on a cut counts in another.
func (a *attempt) cutMessage(cut *gset.Point) []byte {
	digest := lineage.DigestOf(a.succession(cut))
	return digest[:]
}

func (a *attempt) signCut(key *identity.Key, cut *gset.Point) []byte {
	return sign(key, identity.PurposeCut, a.Old, a.cutMessage(cut)).GetSignature()
}

// isSigned reports whether a cut has its signers. It takes every old member that is present, since an acknowledgement
// by f+1 may rest on a single correct one.
func (a *attempt) isSigned(signers []identity.PublicKey) bool {
	hasOld := a.Present()&^membersAmong(a.Old, signers) == 0
	return hasOld && membersAmong(a.New, signers).Len() >= a.New.Quorum()
}

// A value is how an attempt ends: at a cut that has all its signatures, or with none.
type value struct {
	*attempt
	cut        *gset.Point
	signatures []*pb.Signature
}

// Digest is part of [tendermint.Value]. It leaves the signatures out, which a quorum's votes then stand for.
func (v *value) Digest() protocols.Digest { return lineage.DigestOf(v.succession(v.cut)) }

func (v *value) proto() *votingpb.ChangeValue {
	m := &votingpb.ChangeValue{Attempt: v.attempt.proto(), Signatures: v.signatures}
	if v.cut != nil {
		m.Cut = v.cut.Proto()
	}
	return m
}

// parseUnsigned leaves the signatures on the cut unchecked.
func parseUnsigned(committee *identity.Committee, m *votingpb.ChangeValue) (*value, error) {
	a, err := parseAttempt(committee, m.GetAttempt())
	if err != nil || m.GetCut() == nil {
		return &value{attempt: a}, err
	}
	cut, err := gset.ParsePoint(committee, m.GetCut())
	return &value{a, &cut, m.GetSignatures()}, err
}

func parseValue(committee *identity.Committee, m *votingpb.ChangeValue) (*value, error) {
	v, err := parseUnsigned(committee, m)
	if err != nil || v.cut == nil {
		return v, err
	}
	return v, v.checkSigned()
}

func (v *value) checkSigned() error {
	signers, err := signersOf(v.signatures, identity.PurposeCut, v.Old, v.cutMessage(v.cut))
	if err == nil && !v.isSigned(signers) {
		return errors.New("the cut lacks a signature")
	}
	return err
}
