// Package membership says who a server is.
package membership

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/store"
)

// A Membership is a server's key, and its place in its cluster.
type Membership struct {
	Key     *identity.Key
	Cluster *configs.Cluster
	// Self is past the last member if the server is not one. Seat is then its place in the past or in a plan.
	Self identity.Member
	Seat configs.Server
}

// ErrNotMember marks a key that has never been a member's.
var ErrNotMember = errors.New("only members can serve")

// Of returns a key's place in a cluster.
func Of(key *identity.Key, cluster *configs.Cluster) Membership {
	m := Membership{Key: key, Cluster: cluster, Self: identity.Member(cluster.Committee().N())}
	m.Seat, _ = cluster.Find(key.Public())
	if self, isMember := cluster.Committee().Member(key.Public()); isMember {
		m.Self = self
	}
	return m
}

// Load reads a home's key and cluster file. If the key has never been a member's, it returns them with [ErrNotMember].
func Load(home configs.Home) (Membership, error) {
	key, err := home.Key()
	if err != nil {
		return Membership{}, err
	}
	cluster, err := home.Cluster()
	if err != nil {
		return Membership{}, err
	}
	if !cluster.Committee().WasMember(key.Public()) {
		const format = "the key in %s, %s, is not a member of the cluster in %s: %w"
		err = fmt.Errorf(format, home.KeyPath(), key, home.ClusterPath(), ErrNotMember)
	}
	return Of(key, cluster), err
}

// Inherits reports whether the server may take over another key's stores. That is its own former key, or while it has a
// plan and so only learns, one that never became a member's. The plan may be nil.
func (m Membership) Inherits(owner identity.PublicKey, plan *configs.Plan) bool {
	_, stays := m.Committee().Member(owner)
	if plan != nil {
		_, stays = plan.Find(owner)
	}
	before, _ := m.Cluster.Find(owner)
	return !stays && (before.Name == m.Name() || plan != nil && !m.Committee().WasMember(owner))
}

// OpenReadOnly opens one of the server's stores, though that may not have passed to its key yet.
func (m Membership) OpenReadOnly(dir string, plan *configs.Plan) (*store.Store, error) {
	opened, err := store.OpenReadOnly(dir, m.Owner())
	if other, isOthers := errors.AsType[*store.OwnerError](err); isOthers && m.Inherits(other.Owner, plan) {
		return store.OpenReadOnly(dir, store.Owner{Cluster: m.Cluster.ID(), Server: other.Owner})
	}
	return opened, err
}

// IsMember reports whether the server is one of the cluster's in its present epoch.
func (m Membership) IsMember() bool { return int(m.Self) < m.Committee().N() }

// Committee returns the cluster's members.
func (m Membership) Committee() *identity.Committee { return m.Cluster.Committee() }

// Others returns all members but this one.
func (m Membership) Others() identity.MemberSet { return m.Committee().All().Without(m.Self) }

// Name returns this server's name in the cluster file.
func (m Membership) Name() string {
	if !m.IsMember() {
		return cmp.Or(m.Seat.Name, m.Key.String())
	}
	return m.NameOf(m.Self)
}

// NameOf returns a member's name in the cluster file.
func (m Membership) NameOf(member identity.Member) string { return m.Cluster.Server(member).Name }

// Owner returns the mark that this server's stores bear.
func (m Membership) Owner() store.Owner {
	return store.Owner{Cluster: m.Cluster.ID(), Server: m.Key.Public()}
}

// MemberOf returns the member that has a peer ID, if there is one.
func (m Membership) MemberOf(id peer.ID) (_ identity.Member, isMember bool) {
	key, err := identity.PublicKeyOf(id)
	if err != nil {
		return 0, false
	}
	return m.Committee().Member(key)
}

// OtherAt returns the other member at the far end of a connection, if it is one.
func (m Membership) OtherAt(conn network.Conn) (_ identity.Member, isOther bool) {
	member, isMember := m.MemberOf(conn.RemotePeer())
	return member, isMember && member != m.Self
}
