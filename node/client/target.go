package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Target is somewhere that a deal's legs can land. Every cluster is one. To add one of your own,
// give it to each party with [WithTargets] and to each carrier in its Config, and name its ID as a
// leg's cluster. Its methods must be safe for concurrent use.
type Target interface {
	// ID is any 32 bytes that no other target has.
	ID() identity.ClusterID
	// Promise is called by a party before it signs. It must check all that could ever make the
	// target refuse its legs, including whether it trusts [deal.Terms.Carriers].
	Promise(ctx context.Context, t *deal.Terms) (deal.Promise, error)
	// Binds reports whether a promise is this target's own, for these terms.
	Binds(t *deal.Terms, p deal.Promise) bool
	// Deliver is called by each carrier, again and again until it returns nil. It must take the leg
	// only once a [deal.Gate] admits it, and only once for each deal and leg; and it must return nil
	// only once the leg is durable, with its index if it has one.
	Deliver(ctx context.Context, p *deal.Parcel) (index uint64, err error)
}

// WithTargets adds targets of the user's own, which the client's deals may name.
func WithTargets(targets ...Target) Option {
	return func(c *Client) { c.targets.own = append(c.targets.own, targets...) }
}

// Target returns the client's cluster as a target.
func (c *Client) Target() Target { return clusterTarget{c} }

type clusterTarget struct{ *Client }

func (c clusterTarget) ID() identity.ClusterID { return c.id }

func (c clusterTarget) Promise(ctx context.Context, t *deal.Terms) (deal.Promise, error) {
	return c.pledge(ctx, deal.Take, t)
}

func (c *Client) pledge(ctx context.Context, role deal.Role, t *deal.Terms) (deal.Promise, error) {
	pledge, err := askAll(ctx, c, func(committee *identity.Committee) *deal.Pledge {
		return deal.NewPledge(committee, role, t)
	})
	return pledge.Promise, err
}

func (c clusterTarget) Binds(t *deal.Terms, p deal.Promise) bool {
	return p.Binds(c.view().committee, deal.Take, t.ID())
}

// Deliver goes to every server, since each counts votes for itself.
func (c clusterTarget) Deliver(ctx context.Context, p *deal.Parcel) (index uint64, _ error) {
	err := c.inEpoch(func(v *view) error {
		write := gset.NewWrite(v.committee, gset.WaitVisible, p.Encode())
		plan := rounds.Plan{Lanes: v.servers.Carries, Order: v.writers.Best(), First: v.committee.N()}
		_, err := v.run(ctx, plan, write)
		index = write.First
		return err
	})
	return index, err
}

// targets is where a party finds the targets of its deals.
type targets struct {
	own []Target
	// home may list clusters. It is empty for a client that has none.
	home configs.Home

	mu      sync.Mutex
	clients map[identity.ClusterID]*Client
}

func (t *targets) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range t.clients {
		_ = c.Close()
	}
}

// target finds a target: among the user's own, in the home, or by asking the coordinator.
func (c *Client) target(ctx context.Context, id identity.ClusterID) (Target, error) {
	for _, t := range append([]Target{c.Target()}, c.targets.own...) {
		if t.ID() == id {
			return t, nil
		}
	}
	c.targets.mu.Lock()
	defer c.targets.mu.Unlock()
	if other := c.targets.clients[id]; other != nil {
		return other.Target(), nil
	}
	cluster, err := c.targetCluster(ctx, id)
	if err != nil {
		return nil, err
	}
	if c.tasks.Context().Err() != nil {
		return nil, ErrClosed
	}
	options := []Option{WithTimeout(c.timeout)}
	if c.targets.home != "" {
		options = append(options, WithClusterFile(c.targets.home.TargetPath(id)))
	}
	other, err := New(cluster, c.key, options...)
	if err != nil {
		return nil, err
	}
	c.targets.clients[id] = other
	return other.Target(), nil
}

func (c *Client) targetCluster(ctx context.Context, id identity.ClusterID) (*configs.Cluster, error) {
	if c.targets.home != "" {
		if cluster, err := c.targets.home.Target(id); !errors.Is(err, fs.ErrNotExist) {
			return cluster, err
		}
	}
	query := pb.Marshal(&pb.Query{Of: &pb.Query_Cluster{Cluster: id[:]}})
	awaitAll := func(p *rounds.Plan) { p.Grace = stragglerGrace }
	lookup, err := askWith(ctx, c, awaitAll, func(committee *identity.Committee) *clusterLookup {
		return &clusterLookup{committee: committee, query: query, said: map[string]identity.MemberSet{}}
	})
	if err != nil {
		return nil, err
	}
	if cluster, err := configs.ParseCluster([]byte(lookup.agreed)); err == nil && cluster.ID() == id {
		return cluster, nil
	}
	if latest := lookup.latest(id); latest != nil && latest.Epoch() > 0 {
		return latest.AsDecided()
	}
	return nil, invalid(fmt.Errorf("unknown cluster %s: the coordinator's servers do not list it (their operators "+
		"add it with `bdso-peer cluster add-target`)", id))
}

// A clusterLookup gets a cluster's file from f+1 servers. The ID vouches for the keys in it, but
// not for the addresses, and a liar must not choose whom a client dials.
type clusterLookup struct {
	committee *identity.Committee
	query     []byte
	heard     identity.MemberSet
	said      map[string]identity.MemberSet
	agreed    string
}

func (l *clusterLookup) Ask(to identity.Member) []byte {
	if l.heard.Has(to) {
		return nil
	}
	return l.query
}

func (l *clusterLookup) Hear(from identity.Member, reply *pb.Reply) error {
	if _, fits := reply.GetOf().(*pb.Reply_Cluster); !fits {
		return protocols.ErrWrongReply
	}
	file := string(reply.GetCluster())
	l.heard = l.heard.With(from)
	l.said[file] = l.said[file].With(from)
	if file != "" && l.said[file].Len() >= l.committee.OneCorrect() {
		l.agreed = file
	}
	return nil
}

func (l *clusterLookup) Done() bool { return l.heard.Len() >= l.committee.Quorum() }

// latest returns the latest of the files that f+1 servers' own lead to, or nil. Files of a cluster whose members have
// changed seldom agree to the letter, as each server follows it by itself.
func (l *clusterLookup) latest(id identity.ClusterID) (latest *configs.Cluster) {
	listed := map[*configs.Cluster]identity.MemberSet{}
	for file, by := range l.said {
		if cluster, err := configs.ParseCluster([]byte(file)); err == nil && cluster.ID() == id {
			listed[cluster] = by
		}
	}
	for cluster := range listed {
		var backers identity.MemberSet
		for other, by := range listed {
			if cluster.Committee().Follows(other.Committee()) {
				backers |= by
			}
		}
		if backers.Len() >= l.committee.OneCorrect() && (latest == nil || cluster.Epoch() > latest.Epoch()) {
			latest = cluster
		}
	}
	return latest
}
