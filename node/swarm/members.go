package swarm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"slices"
	"strconv"

	"github.com/multiformats/go-multiaddr"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
)

func (d Dir) homes() (homes []configs.Home) {
	entries, _ := os.ReadDir(string(d)) // A directory that cannot be listed has only the homes that are asked for.
	for _, entry := range entries {
		homes = append(homes, d.Home(entry.Name()))
	}
	return homes
}

// latest returns a cluster in the latest epoch that any of the directory's homes knows of.
func (d Dir) latest(cluster *configs.Cluster) *configs.Cluster {
	for _, home := range d.homes() {
		known, err := home.Cluster()
		if err != nil {
			continue
		}
		if later, err := cluster.Follow(known.Committee()); err == nil {
			cluster = later
		}
	}
	return cluster
}

// homeOf finds a member's home. That has its name, unless it has come with a change of members.
func (d Dir) homeOf(cluster *configs.Cluster, server configs.Server) (_ configs.Home, found bool) {
	named := d.Home(server.Name)
	key, err := named.Key()
	if cluster.Epoch() == 0 || err == nil && key.Public() == server.Key {
		return named, true
	}
	for _, home := range d.homes() {
		if key, err := home.Key(); err == nil && key.Public() == server.Key {
			return home, true
		}
	}
	return named, err != nil && !errors.Is(err, fs.ErrNotExist) // Starting it says what is wrong with its key.
}

// Replace puts a new server, with a home in the directory, in the place of a member. It returns the new one's name once
// that takes writes, and the old one has been stopped. All other members approve, so their homes must be in the
// directory. The old one is not waited for, and counts among the f; its key may be marked as stolen.
func (s *Swarm) Replace(ctx context.Context, old string, isStolen bool) (name string, _ error) {
	cluster := s.Cluster()
	var staying []configs.Home
	for _, server := range cluster.Servers() {
		if home, found := s.dir.homeOf(cluster, server); found && server.Name != old {
			staying = append(staying, home)
		}
	}
	key := identity.GenerateKey()
	added := s.dir.nextServer(cluster, key.Public())
	change := configs.Change{Add: []configs.Server{added}, Remove: []string{old}, Absent: []string{old}}
	if isStolen {
		change.Stolen = change.Remove
	}
	plan, err := approvedPlan(cluster, change, staying)
	if err != nil {
		return "", err
	}
	home := s.dir.Home(added.Name)
	if err := cmp.Or(
		home.CreateKey(key),
		furnishLike(staying[0], home, added),
		home.CreateCluster(cluster),
		configs.CreateFile(home.Path(planFile), plan.Encode(), 0o644),
	); err != nil {
		return "", err
	}
	if err := s.restart(added.Name, node.Config{Home: home, Plan: home.Path(planFile)}); err != nil {
		return "", err
	}
	applier, err := client.Open(staying[0])
	if err != nil {
		return "", err
	}
	defer applier.Close()
	if err := applier.Apply(ctx, plan, func(string) {}); err != nil {
		return "", err
	}
	return added.Name, s.Stop(old)
}

const planFile = "plan.toml"

// nextServer has the first name that is unused, and the port after the members' highest.
func (d Dir) nextServer(cluster *configs.Cluster, key identity.PublicKey) configs.Server {
	highest := 0
	for _, server := range cluster.Servers() {
		text, _ := server.Addresses[0].ValueForProtocol(multiaddr.P_TCP)
		port, _ := strconv.Atoi(text)
		highest = max(highest, port)
	}
	for number := 1; ; number++ {
		name := fmt.Sprint("s", number)
		isNamed := func(s configs.Server) bool { return s.Name == name }
		if !slices.Contains(d.homes(), d.Home(name)) && !slices.ContainsFunc(cluster.Servers(), isNamed) {
			return configs.Server{Name: name, Key: key, Addresses: loopback(highest%math.MaxUint16 + 1)}
		}
	}
}

func approvedPlan(cluster *configs.Cluster, change configs.Change, approvers []configs.Home) (*configs.Plan, error) {
	plan, err := configs.NewPlan(cluster, change)
	if err != nil {
		return nil, err
	}
	if quorum := cluster.Committee().Quorum(); len(approvers) < quorum {
		return nil, fmt.Errorf("%d members must approve, and only %d others have homes here", quorum, len(approvers))
	}
	targets, err := approvers[0].Targets()
	if err != nil {
		return nil, err
	}
	plan = plan.WithTargets(targets)
	for _, home := range approvers {
		key, err := home.Key()
		if err == nil {
			plan, err = plan.Approve(cluster, key)
		}
		if err != nil {
			return nil, err
		}
	}
	return plan, nil
}

// furnishLike gives a new server's home the access rules of another's, and its choice about gossip.
func furnishLike(model, home configs.Home, server configs.Server) error {
	settings, settingsErr := model.Node()
	access, err := model.Access()
	if err := cmp.Or(settingsErr, err); err != nil {
		return err
	}
	return furnish(home, server, settings.NoGossip, access)
}
