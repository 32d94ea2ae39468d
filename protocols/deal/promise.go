package deal

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Promise is a target's word that it will take its legs of one deal, whatever happens to its
// rules meanwhile. A cluster's is the signatures of Q of its servers, after their epoch
// (4 bytes, big-endian) unless that is the first.
type Promise []byte

// A Role is what a cluster promises to do for a deal.
type Role = identity.Purpose

// The roles.
const (
	Take       Role = identity.PurposeTake
	Coordinate Role = identity.PurposeCoordinate
)

const (
	pledgeSize = 1 + identity.SignatureSize
	epochSize  = 4
)

// Epoch returns the one in which a cluster's promise says that it was made.
func (p Promise) Epoch() identity.Epoch {
	if len(p)%pledgeSize != epochSize {
		return 0
	}
	return identity.Epoch(binary.BigEndian.Uint32(p))
}

// Binds reports whether the promise is a cluster's, for that role in that deal. It binds the members of every
// later epoch too.
func (p Promise) Binds(committee *identity.Committee, role Role, id protocols.DealID) bool {
	committee = committee.At(p.Epoch())
	if len(p)%pledgeSize == epochSize {
		p = p[epochSize:]
	}
	if committee == nil || len(p) != committee.Quorum()*pledgeSize {
		return false
	}
	var signers identity.MemberSet
	for pledge := range slices.Chunk(p, pledgeSize) {
		m := identity.Member(pledge[0])
		if int(m) >= committee.N() || signers.Has(m) ||
			!committee.Key(m).Verify(role, committee.Domain(), id[:], identity.Signature(pledge[1:])) {
			return false
		}
		signers = signers.With(m)
	}
	return true
}

// Policy is one server's rules for deals, besides its access rules.
type Policy interface {
	// Trusts reports whether other carriers than its own cluster may bring legs to a name.
	Trusts(carriers identity.ClusterID, name protocols.Name) bool
	// Delivers reports whether it can carry legs to another target than its own cluster.
	Delivers(target identity.ClusterID) bool
	// Ordered reports whether it runs ordered ledgers.
	Ordered() bool
}

// Vet returns why a server of a cluster must not promise a role, or nil. All that could ever
// make it refuse the deal is checked here, since its promise binds.
func Vet(t *Terms, role Role, cluster identity.ClusterID, access protocols.Access, policy Policy) *protocols.Refusal {
	if role == Coordinate && (t.Coordinator != cluster || t.Helpers != nil) ||
		role == Take && !slices.Contains(t.Targets(), cluster) {
		return protocols.Refuse(protocols.Invalid, "the deal has no such part for this cluster")
	}
	for i, l := range t.Legs {
		var problem string
		switch {
		case role == Coordinate && !access.AllowsSome(l.Party, protocols.Deal):
			problem = fmt.Sprintf("its party, %s, has no deal access on the coordinator", l.Party)
		case role == Coordinate && l.Target != cluster && !policy.Delivers(l.Target):
			problem = fmt.Sprintf("the coordinator does not deliver to cluster %s", l.Target)
		case role == Coordinate || l.Target != cluster:
		case t.Carriers() != cluster && !policy.Trusts(t.Carriers(), l.Into.Name):
			problem = fmt.Sprintf("its target does not trust %s to bring legs to %s", t.Carriers(), l.Into.Name)
		case !access.Allows(l.Party, protocols.Deal, l.Into.Name):
			problem = fmt.Sprintf("its party, %s, has no deal access to %s", l.Party, l.Into.Name)
		case l.Into.Kind == protocols.KindOrder && !policy.Ordered():
			problem = "its target has ordered ledgers off"
		}
		if problem != "" {
			return protocols.Refuse(protocols.Denied, fmt.Sprintf("leg %d: %s", i+1, problem))
		}
	}
	return nil
}

// Pledge is the [protocols.Exchange] that gathers a cluster's promise.
type Pledge struct {
	committee *identity.Committee
	role      Role
	id        protocols.DealID
	query     []byte
	signers   identity.MemberSet
	// Promise binds once the exchange is done.
	Promise Promise
}

// NewPledge asks a cluster to promise a role.
func NewPledge(committee *identity.Committee, role Role, t *Terms) *Pledge {
	query := pb.Marshal(&pb.Query{
		Of: &pb.Query_Promise{Promise: &pb.PromiseQuery{Terms: t.Encode(), Coordinate: role == Coordinate}},
	})
	p := &Pledge{committee: committee, role: role, id: t.ID(), query: query}
	if committee.Epoch() > 0 {
		p.Promise = binary.BigEndian.AppendUint32(nil, uint32(committee.Epoch()))
	}
	return p
}

// Ask returns the query, for a server that has not signed.
func (p *Pledge) Ask(to identity.Member) []byte {
	if p.signers.Has(to) {
		return nil
	}
	return p.query
}

// Hear checks and keeps a server's signature.
func (p *Pledge) Hear(from identity.Member, reply *pb.Reply) error {
	signature := reply.GetSignatures()
	if len(signature) != identity.SignatureSize || p.signers.Has(from) ||
		!p.committee.Key(from).Verify(p.role, p.committee.Domain(), p.id[:], identity.Signature(signature)) {
		return protocols.CorruptError("its signature is wrong")
	}
	p.signers = p.signers.With(from)
	p.Promise = append(append(p.Promise, byte(from)), signature...)
	return nil
}

// Done reports whether Q servers have signed.
func (p *Pledge) Done() bool { return p.signers.Len() >= p.committee.Quorum() }
