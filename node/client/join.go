package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
)

const (
	// discoverGrace is how long the other peers get, once one has answered, to disagree with it.
	discoverGrace = 2 * time.Second
	discoverPause = 250 * time.Millisecond
)

type discovery struct {
	peer    configs.Server
	cluster *configs.Cluster
	err     error
}

// Discover fetches a cluster's file from some of its members, trying until one answers or the
// context ends. With a pin, only that cluster will do. With the zero ID, the peers that answer must
// agree, and the caller should have the ID confirmed: one peer alone could name any cluster.
func Discover(ctx context.Context, peers []configs.Server, pin identity.ClusterID) (*configs.Cluster, error) {
	if len(peers) == 0 {
		return nil, invalid(errors.New("there is no address to join by"))
	}
	h, err := transport.NewHost(identity.GenerateKey(), nil)
	if err != nil {
		return nil, err
	}
	defer h.Close()
	for {
		found := discoverOnce(ctx, h, peers)
		cluster, err := chooseCluster(found, pin)
		if cluster != nil || err != nil {
			return cluster, err
		}
		sleep(ctx, discoverPause)
		if errors.Is(ctx.Err(), context.Canceled) {
			return nil, ctx.Err()
		} else if ctx.Err() != nil {
			return nil, blamePeers(ErrNoQuorum, found, func(d discovery) string { return d.err.Error() })
		}
	}
}

func discoverOnce(ctx context.Context, h host.Host, peers []configs.Server) []discovery {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	found := make([]discovery, len(peers))
	answered := make(chan bool)
	for i, p := range peers {
		h.Peerstore().AddAddrs(p.Key.PeerID(), p.Addresses, peerstore.PermanentAddrTTL)
		go func() {
			found[i] = discovery{peer: p}
			found[i].cluster, found[i].err = fetchCluster(ctx, h, p)
			answered <- found[i].err == nil
		}()
	}
	grace := time.AfterFunc(time.Hour, cancel)
	defer grace.Stop()
	for left, first := len(peers), true; left > 0; left-- {
		if <-answered && first {
			first = !grace.Reset(discoverGrace)
		}
	}
	return found
}

// fetchCluster returns the cluster that a peer says that it belongs to.
func fetchCluster(ctx context.Context, h host.Host, from configs.Server) (*configs.Cluster, error) {
	d, err := transport.FetchDirectory(ctx, h, from.Key.PeerID())
	if err != nil {
		return nil, err
	}
	cluster, err := configs.ParseCluster(d.GetClusterFile())
	if err != nil {
		return nil, fmt.Errorf("its cluster file: %w", err)
	}
	if !cluster.Committee().WasMember(from.Key) {
		return nil, errors.New("it is not a member of the cluster that it describes")
	}
	return cluster, nil
}

// chooseCluster returns neither a cluster nor an error if it is worth asking again.
func chooseCluster(found []discovery, pin identity.ClusterID) (*configs.Cluster, error) {
	answers := slices.DeleteFunc(slices.Clone(found), func(d discovery) bool { return d.err != nil })
	foreign := func(d discovery) bool { refusal, ok := asRefusal(d.err); return ok && !refusal.Temporary() }
	if len(answers) == 0 {
		if !slices.ContainsFunc(found, func(d discovery) bool { return !foreign(d) }) {
			return nil, blamePeers(ErrWrongCluster, found, func(d discovery) string { return d.err.Error() })
		}
		return nil, nil
	}
	want := cmp.Or(pin, answers[0].cluster.ID())
	matches := slices.DeleteFunc(slices.Clone(answers), func(d discovery) bool { return d.cluster.ID() != want })
	if len(matches) == 0 || pin == (identity.ClusterID{}) && len(matches) < len(answers) {
		return nil, blamePeers(ErrWrongCluster, answers, func(d discovery) string {
			return "it is a server of cluster " + d.cluster.ID().String()
		})
	}
	cluster := slices.MaxFunc(matches, func(a, b discovery) int {
		return cmp.Compare(a.cluster.Epoch(), b.cluster.Epoch())
	}).cluster
	for _, d := range matches { // These addresses are known to work from here.
		cluster = cluster.WithAddresses(d.peer)
	}
	return cluster, nil
}

func blamePeers(kind error, found []discovery, problem func(discovery) string) error {
	failure := &ClusterError{Kind: kind}
	for _, d := range found {
		failure.Servers = append(failure.Servers, ServerError{d.peer.Addresses[0].String(), d.peer.Key, problem(d)})
	}
	return failure
}
