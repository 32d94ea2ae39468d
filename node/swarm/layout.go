// Package swarm lays out and runs whole clusters on one machine, for trying bdso
// out and for tests. It is the only way to run a server that lies.
package swarm

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
)

// A Dir holds a local cluster: the homes s1 … sN, and client.
type Dir string

// Home returns the home of the server with the given name.
func (d Dir) Home(name string) configs.Home { return configs.Home(filepath.Join(string(d), name)) }

// Client returns the client's home.
func (d Dir) Client() configs.Home { return d.Home("client") }

// Cluster returns the cluster, in the latest epoch that any of the homes knows of. If the client's has no cluster file,
// the error wraps [fs.ErrNotExist].
func (d Dir) Cluster() (*configs.Cluster, error) {
	cluster, err := d.Client().Cluster()
	if err != nil {
		return nil, err
	}
	return d.latest(cluster), nil
}

// A Layout describes a local cluster.
type Layout struct {
	Servers int
	// Faults is f. Nil means as many as the servers can tolerate.
	Faults *int
	// BasePort is the first server's port on 127.0.0.1. The rest count up from it.
	BasePort int
	// Open gives every key access. Otherwise only the generated keys have any.
	Open bool
	// Ordered switches ordered ledgers on.
	Ordered bool
	// NoGossip switches gossipsub off.
	NoGossip bool
}

// Init writes the homes of a new cluster. It overwrites nothing.
func (d Dir) Init(l Layout) (*configs.Cluster, error) {
	if l.Servers < 1 || l.Servers > identity.MaxMembers {
		return nil, fmt.Errorf("a cluster has 1 to %d servers, not %d", identity.MaxMembers, l.Servers)
	}
	if highest := 65536 - configs.HTTPOffset - l.Servers; l.BasePort < 1 || l.BasePort > highest {
		return nil, fmt.Errorf("the base port must be from 1 to %d, not %d", highest, l.BasePort)
	}
	keys := make([]*identity.Key, l.Servers+1)
	servers := make([]configs.Server, l.Servers)
	access := new(configs.Access)
	for i := range keys {
		keys[i] = identity.GenerateKey()
		to := configs.Grantee{Key: keys[i].Public()}
		if l.Open {
			to = configs.Grantee{Anyone: true}
		}
		access.Grant(configs.Grants(to, configs.AllRights(), configs.AllNames)...)
	}
	for i := range servers {
		servers[i] = configs.Server{Key: keys[i].Public(), Addresses: loopback(l.BasePort + i)}
	}
	if l.Faults == nil {
		l.Faults = new(identity.MaxFaults(l.Servers))
	}
	cluster, err := configs.NewCluster(servers, *l.Faults)
	if err != nil {
		return nil, err
	}
	if err := d.checkUnused(cluster); err != nil {
		return nil, err
	}
	cluster = cluster.WithOrdered(l.Ordered)
	for i, s := range cluster.Servers() {
		home := d.Home(s.Name)
		if err := cmp.Or(
			home.CreateKey(keys[i]),
			home.CreateCluster(cluster),
			furnish(home, s, l.NoGossip, access),
		); err != nil {
			return nil, err
		}
	}
	// The client's cluster file comes last, and so marks the directory as complete.
	if err := d.Client().CreateKey(keys[l.Servers]); err != nil {
		return nil, err
	}
	return cluster, d.Client().CreateCluster(cluster)
}

func loopback(port int) []multiaddr.Multiaddr {
	return []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/" + strconv.Itoa(port))}
}

// furnish writes a server's settings and access rules.
func furnish(home configs.Home, server configs.Server, noGossip bool, access *configs.Access) error {
	settings := configs.Node{Listen: server.Addresses, NoGossip: noGossip}
	settings.HTTP = settings.HTTPAddress()
	return cmp.Or(
		configs.CreateFile(home.NodePath(), settings.Encode(), 0o644),
		configs.CreateFile(home.AccessPath(), access.Encode(), 0o644),
	)
}

func (d Dir) checkUnused(cluster *configs.Cluster) error {
	homes := []configs.Home{d.Client()}
	for _, s := range cluster.Servers() {
		homes = append(homes, d.Home(s.Name))
	}
	for _, home := range homes {
		if entries, err := os.ReadDir(string(home)); len(entries) > 0 {
			return fmt.Errorf("%s already exists, and keys are never overwritten: choose another directory", home)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// ReservePorts finds a base port for a cluster, and keeps other callers on this
// machine away from it until release is called. The ports lie below those that the
// system hands out, so a server that is stopped finds its port free again.
func ReservePorts() (base int, release func(), err error) {
	const first, block, blocks = 12000, 2 * configs.HTTPOffset, 100
	for _, i := range rand.Perm(blocks) {
		base = first + i*block
		var marker net.Listener
		marker, err = listen(base + block - 1)
		if err != nil {
			continue
		}
		err = checkFree(base, base+block-1)
		if err == nil {
			return base, func() { _ = marker.Close() }, nil
		}
		_ = marker.Close()
	}
	return 0, nil, fmt.Errorf("no free range of ports: %w", err)
}

func checkFree(from, to int) error {
	for port := from; port < to; port++ {
		l, err := listen(port)
		if err != nil {
			return err
		}
		_ = l.Close()
	}
	return nil
}

func listen(port int) (net.Listener, error) {
	return net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port))
}
