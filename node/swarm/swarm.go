package swarm

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/internal/hooks"
	"github.com/bdso-project/bdso/node/internal/lying"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/protocols/liar"
)

var log = logging.Logger("bdso/swarm")

// Options says how to run a local cluster.
type Options struct {
	// Byzantine makes the named servers lie.
	Byzantine map[string]liar.Mode
	// Only, if it is not empty, names the servers to run. The rest are left to
	// other processes.
	Only []string
}

// A Swarm is a local cluster's servers, running in this process. It is safe for
// concurrent use.
type Swarm struct {
	dir Dir
	// cluster is as it was at the start.
	cluster *configs.Cluster
	failed  chan error
	cleanUp func()

	mu    sync.Mutex
	hooks map[string]*hooks.Hooks
	nodes map[string]*node.Node
}

// Start runs the servers of a directory that [Dir.Init] has laid out. If the members have changed since, it runs
// those of the latest epoch whose homes are in the directory.
func (d Dir) Start(o Options) (*Swarm, error) {
	s, err := d.prepare(o)
	if err != nil {
		return nil, err
	}
	// All of the members that the client's file names may have left.
	if err := configs.UpdateCluster(d.Client().ClusterPath(), s.cluster); err != nil {
		return nil, err
	}
	for _, server := range s.cluster.Servers() {
		if s.hooks[server.Name] == nil {
			log.Warnf("%s has no home in %s, so it must be run elsewhere", server.Name, d)
		} else if len(o.Only) == 0 || slices.Contains(o.Only, server.Name) {
			if err := s.Restart(server.Name); err != nil {
				return nil, errors.Join(err, s.Close())
			}
		}
	}
	return s, nil
}

func (d Dir) prepare(o Options) (*Swarm, error) {
	cluster, err := d.Cluster()
	if err != nil {
		return nil, err
	}
	s := &Swarm{
		dir: d, cluster: cluster, failed: make(chan error, 1), cleanUp: func() {}, hooks: map[string]*hooks.Hooks{},
		nodes: map[string]*node.Node{},
	}
	for _, server := range cluster.Servers() {
		if _, found := d.homeOf(cluster, server); found {
			s.hooks[server.Name] = &hooks.Hooks{Wrap: lying.Wrap(o.Byzantine[server.Name])}
		}
	}
	if len(s.hooks) == 0 {
		return nil, fmt.Errorf("no member of the cluster in %s has its home there any more", d)
	}
	for _, name := range slices.Concat(o.Only, slices.Sorted(maps.Keys(o.Byzantine))) {
		if s.hooks[name] == nil {
			return nil, fmt.Errorf("the cluster in %s has no server called %.40q", d, name)
		}
	}
	return s, nil
}

// Temporary runs a new cluster on free ports, in a directory that Close removes.
func Temporary(l Layout, o Options) (_ *Swarm, err error) {
	path, err := os.MkdirTemp("", "bdso-swarm-")
	if err != nil {
		return nil, err
	}
	release := func() {}
	cleanUp := func() {
		release()
		_ = os.RemoveAll(path)
	}
	var s *Swarm
	if base, free, reserveErr := ReservePorts(); reserveErr != nil {
		err = reserveErr
	} else {
		l.BasePort = base
		release = free
		_, err = Dir(path).Init(l)
		if err == nil {
			s, err = Dir(path).Start(o)
		}
	}
	if err != nil {
		cleanUp()
		return nil, err
	}
	s.cleanUp = cleanUp
	return s, nil
}

// Dir returns the cluster's directory.
func (s *Swarm) Dir() Dir { return s.dir }

// Cluster returns the cluster, in its latest epoch.
func (s *Swarm) Cluster() *configs.Cluster { return s.dir.latest(s.cluster) }

// Failed yields the error of the first server that stops by itself.
func (s *Swarm) Failed() <-chan error { return s.failed }

// Stop stops one server, if it is running. It is for tests.
func (s *Swarm) Stop(name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stop(name)
}

func (s *Swarm) stop(name string) error {
	n := s.nodes[name]
	if n == nil {
		return nil
	}
	delete(s.nodes, name)
	return n.Close()
}

// Restart starts one server, after stopping it if it is running.
func (s *Swarm) Restart(name string) error {
	cluster := s.Cluster()
	home := s.dir.Home(name)
	for _, server := range cluster.Servers() {
		if server.Name == name {
			home, _ = s.dir.homeOf(cluster, server)
		}
	}
	err := s.restart(name, node.Config{Home: home})
	if errors.Is(err, membership.ErrNotMember) && configs.UpdateCluster(home.ClusterPath(), cluster) == nil {
		return s.restart(name, node.Config{Home: home}) // It may have stopped before it heard that it had joined.
	}
	return err
}

func (s *Swarm) restart(name string, config node.Config) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.stop(name); err != nil {
		return err
	}
	config.Hooks = s.hooks[name]
	n, err := node.Start(config)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	s.nodes[name] = n
	go func() {
		<-n.Done()
		if err := n.Close(); err != nil {
			select {
			case s.failed <- fmt.Errorf("%s: %w", name, err):
			default:
			}
		}
	}()
	return nil
}

// Close stops all servers.
func (s *Swarm) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name := range s.nodes {
		if stopErr := s.stop(name); err == nil {
			err = stopErr
		}
	}
	s.cleanUp()
	return err
}
