package configs

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A Change says how a cluster's members are to change.
type Change struct {
	Add []Server
	// These have members' names. One that is absent is not waited for. A stolen key is absent and removed too; it may
	// also be that of a former member, or any peer ID.
	Remove, Absent, Stolen []string
	// Faults is the new f. If it is nil, that is as many as the new members can bear; but an f that is lower than it
	// could be is not raised.
	Faults *int
}

// A Plan is the content of a plan file: a change, and the members' approvals of it. It never changes.
type Plan struct {
	encoded *pb.Plan
	servers []Server
	targets []*Cluster
}

// NewPlan returns a plan that nobody has approved yet.
func NewPlan(cluster *Cluster, change Change) (*Plan, error) {
	removed, removedErr := keysNamed(cluster.servers, change.Remove)
	absent, absentErr := keysNamed(cluster.servers, change.Absent)
	suspects := slices.Concat(cluster.servers, cluster.former)
	for _, name := range change.Stolen {
		if key, err := identity.ParsePublicKey(name); err == nil {
			suspects = append(suspects, Server{Name: name, Key: key})
		}
	}
	stolen, stolenErr := keysNamed(suspects, change.Stolen)
	if err := cmp.Or(removedErr, absentErr, stolenErr); err != nil {
		return nil, err
	}
	servers := slices.DeleteFunc(cluster.Servers(), func(s Server) bool {
		return slices.Contains(removed, s.Key) || slices.Contains(stolen, s.Key)
	})
	servers = append(servers, change.Add...)
	f := identity.MaxFaults(len(servers))
	if old := cluster.committee; old.F() < identity.MaxFaults(old.N()) {
		f = min(f, old.F())
	}
	if change.Faults != nil {
		f = *change.Faults
	}
	if len(change.Add)+len(removed)+len(stolen) == 0 && (change.Faults == nil || f == cluster.committee.F()) {
		return nil, errors.New("the plan would change nothing")
	}
	if _, err := newCluster(cluster.nonce, servers, f); err != nil {
		return nil, err
	}
	id := cluster.ID()
	follows := cluster.committee.Domain()
	m := &pb.Plan{
		Version: replica.PlanVersion, Cluster: id[:], Epoch: uint32(cluster.Epoch()), Follows: follows[:],
		Nonce: make([]byte, len(identity.Nonce{})), F: uint32(f), Members: seatsOf(servers),
		Absent: protocols.JoinHashes(absent), Stolen: protocols.JoinHashes(stolen),
	}
	_, _ = rand.Read(m.Nonce) // crypto/rand.Read never returns an error.
	p := &Plan{encoded: m, servers: servers}
	_, err := p.Check(cluster)
	return p, err
}

func keysNamed(servers []Server, names []string) (keys []identity.PublicKey, _ error) {
	for _, name := range names {
		i := slices.IndexFunc(servers, func(s Server) bool { return s.Name == name || s.Key.String() == name })
		if i < 0 {
			return nil, fmt.Errorf("no member is called %.80q", name)
		}
		if !slices.Contains(keys, servers[i].Key) {
			keys = append(keys, servers[i].Key)
		}
	}
	return keys, nil
}

func seatsOf(servers []Server) (seats []*pb.Seat) {
	for _, s := range servers {
		addresses := s.Addresses[:min(len(s.Addresses), maxKept)]
		seats = append(seats, &pb.Seat{Name: s.Name, Key: s.Key[:], Addresses: addressTexts(addresses)})
	}
	return seats
}

// Check returns the plan's rules, if it is sound and follows the cluster's epoch.
func (p *Plan) Check(cluster *Cluster) (*replica.Plan, error) {
	return replica.ParsePlan(cluster.committee, p.encoded)
}

// HasApplied reports whether the plan has taken effect, as far as a cluster's file knows.
func (p *Plan) HasApplied(cluster *Cluster) bool {
	return replica.HasApplied(cluster.committee, p.encoded)
}

// Servers returns the members that the cluster is to have.
func (p *Plan) Servers() []Server { return slices.Clone(p.servers) }

// Find returns the one among [Plan.Servers] that has a key.
func (p *Plan) Find(key identity.PublicKey) (_ Server, found bool) { return findServer(p.servers, key) }

// Targets returns the clusters that the new members are to carry legs to.
func (p *Plan) Targets() []*Cluster { return slices.Clone(p.targets) }

// Lacks returns those of some clusters that the plan would not lead the new members to: it has no file of theirs, or
// one so old that it has an address of fewer than f+1 of their members.
func (p *Plan) Lacks(targets []*Cluster) []*Cluster {
	return slices.DeleteFunc(slices.Clone(targets), func(target *Cluster) bool {
		return slices.ContainsFunc(p.targets, func(own *Cluster) bool { return own.leadsTo(target) })
	})
}

func (c *Cluster) leadsTo(other *Cluster) bool {
	known := 0
	for _, s := range c.servers {
		now, stays := findServer(other.servers, s.Key)
		isKnown := func(a multiaddr.Multiaddr) bool { return slices.ContainsFunc(s.Addresses, a.Equal) }
		if stays && (len(now.Addresses) == 0 || slices.ContainsFunc(now.Addresses, isKnown)) {
			known++
		}
	}
	return c.ID() == other.ID() && (c.Epoch() > other.Epoch() || known >= other.committee.OneCorrect())
}

// WithTargets returns the plan with more targets, or with later epochs and more addresses of those that it has. That
// makes it another plan, which nobody has approved.
func (p *Plan) WithTargets(targets []*Cluster) *Plan {
	next := &Plan{encoded: proto.CloneOf(p.encoded), servers: p.servers, targets: p.Targets()}
	for _, target := range targets {
		i := slices.IndexFunc(next.targets, func(own *Cluster) bool { return own.ID() == target.ID() })
		if i < 0 {
			next.targets = append(next.targets, target)
			next.encoded.Targets = append(next.encoded.Targets, string(target.Encode()))
		} else if merged, err := target.merge(next.targets[i]); err == nil {
			next.targets[i] = merged
			next.encoded.Targets[i] = string(merged.Encode())
		}
	}
	if !slices.Equal(next.encoded.GetTargets(), p.encoded.GetTargets()) {
		next.encoded.Approvals = nil
	}
	return next
}

// ID returns what tells the plan from any other. Approvals do not change it.
func (p *Plan) ID() protocols.Digest { return replica.PlanID(p.encoded) }

// PlanOf undoes [Plan.Check].
func PlanOf(checked *replica.Plan) (_ *Plan, err error) {
	p := &Plan{encoded: checked.Proto()}
	p.servers, err = serversOf(p.encoded.GetMembers())
	if err != nil {
		return nil, err
	}
	return p, p.parseTargets()
}

func (p *Plan) parseTargets() error {
	for i, text := range p.encoded.GetTargets() {
		target, err := ParseCluster([]byte(text))
		if err != nil {
			return fmt.Errorf("target %d: %w", i+1, err)
		}
		p.targets = append(p.targets, target)
	}
	return nil
}

// Approve returns the plan with a member's approval.
func (p *Plan) Approve(cluster *Cluster, key *identity.Key) (*Plan, error) {
	checked, err := p.Check(cluster)
	member, isMember := cluster.committee.Member(key.Public())
	switch {
	case err != nil:
		return nil, err
	case !isMember:
		return nil, fmt.Errorf("the key %s is not a member's: only members approve, each in its server's home", key)
	case checked.New.IsStolen(key.Public()):
		return nil, errors.New("the plan marks this key as stolen, so its approval would not count")
	case checked.Approvers.Has(member):
		return p, nil
	}
	next := *p
	next.encoded = proto.CloneOf(p.encoded)
	next.encoded.Approvals = append(next.encoded.Approvals, checked.Approval(key))
	return &next, nil
}
