package change

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// PlanVersion is the version of a plan's form.
	PlanVersion = 1
	// maxPlan is the largest encoded plan, in bytes.
	maxPlan = 256 << 10
	// maxTargets is the most clusters' files in one.
	maxTargets = 1024
)

// ErrUnapproved marks a plan that too few members have approved.
var ErrUnapproved = errors.New("too few approvals")

// A Plan is a sound change to one committee. It must not be changed.
type Plan struct {
	ID protocols.Digest
	// Old is the committee that it follows. New is for its keys and quorums only: its domain is not known yet.
	Old, New *identity.Committee
	// Absent are old members that are not waited for, and Approvers those whose consent counts.
	Absent, Approvers identity.MemberSet
	Stolen            []identity.PublicKey

	encoded *pb.Plan
}

// PlanID returns a plan's ID, whether it is sound or not.
func PlanID(m *pb.Plan) protocols.Digest {
	bare := proto.CloneOf(m)
	bare.Approvals = nil
	return sha256.Sum256(append([]byte("bdso/1/plan\x00"), pb.Marshal(bare)...))
}

// ParsePlan checks a plan for a committee, and each approval that it has so far.
func ParsePlan(old *identity.Committee, m *pb.Plan) (*Plan, error) {
	if err := checkPlace(old, m); err != nil {
		return nil, err
	}
	p := &Plan{ID: PlanID(m), Old: old, encoded: m}
	keys, keysErr := lineage.KeysOf(m.GetMembers())
	absent, absentErr := protocols.SplitHashes[identity.PublicKey](m.GetAbsent(), identity.MaxMembers)
	stolen, stolenErr := protocols.SplitHashes[identity.PublicKey](m.GetStolen(), identity.MaxMembers)
	if cmp.Or(keysErr, absentErr, stolenErr) != nil {
		return nil, errors.New("the plan is malformed")
	}
	var err error
	p.Stolen = stolen
	p.New, err = old.Successor(identity.Succession{F: int(m.GetF()), Keys: keys, Stolen: stolen})
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(keys, p.New.IsStolen); i >= 0 {
		return nil, fmt.Errorf("the key %s is stolen, and cannot be a member's", keys[i])
	}
	for _, key := range slices.Concat(absent, stolen) {
		member, isMember := old.Member(key)
		switch {
		case isMember:
			p.Absent = p.Absent.With(member)
		case !slices.Contains(stolen, key): // That may be any key, such as a new server's in a plan that was given up.
			return nil, fmt.Errorf("%s is not a member", key)
		}
	}
	if p.Absent.Len() > old.F() {
		const format = "%d members are absent or stolen, and the cluster bears only f = %d"
		return nil, fmt.Errorf(format, p.Absent.Len(), old.F())
	}
	if signers := p.New.N() - membersAmong(p.New, keysOf(old, p.Absent)).Len(); signers < p.New.Quorum() {
		const format = "%d of the new members must take part, and only %d are not absent"
		return nil, fmt.Errorf(format, p.New.Quorum(), signers)
	}
	return p, p.countApprovals()
}

func checkPlace(old *identity.Committee, m *pb.Plan) error {
	id := old.ID()
	domain := old.Domain()
	hasTooMany := func(s *pb.Seat) bool { return len(s.GetAddresses()) > lineage.MaxAddresses }
	isNewer := func(s *pb.Seat) bool { return pb.HasUnknown(s) }
	switch {
	case m.GetVersion() != PlanVersion || pb.HasUnknown(m) || slices.ContainsFunc(m.GetMembers(), isNewer):
		return errors.New("the plan is of a version that this program does not know")
	case !bytes.Equal(m.GetCluster(), id[:]):
		return fmt.Errorf("the plan is for another cluster than %s", id)
	case identity.Epoch(m.GetEpoch()) != old.Epoch() || !bytes.Equal(m.GetFollows(), domain[:]):
		return fmt.Errorf("the plan follows epoch %d, and the cluster is in epoch %d", m.GetEpoch(), old.Epoch())
	case proto.Size(m) > maxPlan || len(m.GetTargets()) > maxTargets || slices.ContainsFunc(m.GetMembers(), hasTooMany):
		return errors.New("the plan is too large")
	}
	const spare = 64 << 10 // For the cut and the votes.
	seats := proto.Size(&pb.Succession{Members: m.GetMembers()})
	if old.Epoch()+1 >= lineage.MaxEpochs || len(lineage.Encode(old))+seats+spare > lineage.MaxSize {
		return errors.New("the cluster has changed its members as often as it can")
	}
	return nil
}

func (p *Plan) countApprovals() error {
	signers, err := signersOf(p.encoded.GetApprovals(), identity.PurposeApproval, p.Old, p.ID[:])
	for _, key := range signers {
		member, isMember := p.Old.Member(key)
		if !isMember {
			return fmt.Errorf("%s has approved the plan, and is not a member", key)
		}
		if !p.New.IsStolen(key) {
			p.Approvers = p.Approvers.With(member)
		}
	}
	if err != nil {
		return errors.New("an approval does not match the plan, which may have been edited since")
	}
	return nil
}

func sign(key *identity.Key, purpose identity.Purpose, committee *identity.Committee, message []byte) *pb.Signature {
	public := key.Public()
	signature := key.Sign(purpose, committee.Domain(), message)
	return &pb.Signature{Key: public[:], Signature: signature[:]}
}

// signersOf checks signatures that name their own keys. It refuses padding, which would come to be in this server's
// frames, and make them too large for the others.
func signersOf(
	all []*pb.Signature, purpose identity.Purpose, committee *identity.Committee, message []byte,
) (signers []identity.PublicKey, _ error) {
	const errWrong protocols.CorruptError = "a signature is wrong"
	if len(all) > 2*identity.MaxMembers {
		return nil, errWrong
	}
	for _, s := range all {
		if len(s.GetKey()) != len(identity.PublicKey{}) || len(s.GetSignature()) != identity.SignatureSize ||
			pb.HasUnknown(s) {
			return nil, errWrong
		}
		key := identity.PublicKey(s.GetKey())
		if !key.Verify(purpose, committee.Domain(), message, identity.Signature(s.GetSignature())) {
			return nil, errWrong
		}
		signers = append(signers, key)
	}
	return signers, nil
}

func membersAmong(committee *identity.Committee, keys []identity.PublicKey) (members identity.MemberSet) {
	for _, key := range keys {
		if member, isMember := committee.Member(key); isMember {
			members = members.With(member)
		}
	}
	return members
}

// Proto returns the plan as it travels.
func (p *Plan) Proto() *pb.Plan { return p.encoded }

// Approval returns a member's consent, to be added to the plan.
func (p *Plan) Approval(key *identity.Key) *pb.Signature {
	return sign(key, identity.PurposeApproval, p.Old, p.ID[:])
}

// CheckApproved returns [ErrUnapproved] unless a quorum has approved.
func (p *Plan) CheckApproved() error {
	if p.Approvers.Len() < p.Old.Quorum() {
		return fmt.Errorf("%w: the plan needs %d, and has %d", ErrUnapproved, p.Old.Quorum(), p.Approvers.Len())
	}
	return nil
}

// Present returns the old members that must all sign the cut.
func (p *Plan) Present() identity.MemberSet { return p.Old.All() &^ p.Absent }

// Involves reports whether a key is an old or a new member's, and is not stolen.
func (p *Plan) Involves(key identity.PublicKey) bool {
	_, isOld := p.Old.Member(key)
	_, isNew := p.New.Member(key)
	return (isOld || isNew) && !p.New.IsStolen(key)
}
