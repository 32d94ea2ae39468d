package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/gateway"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/node/swarm"
	"github.com/bdso-project/bdso/protocols/liar"
)

const defaultBasePort = 7401

// layoutFlags are the flags that init and swarm share.
type layoutFlags struct {
	swarm.Layout
	dir    swarm.Dir
	faults int
}

func (l *layoutFlags) addTo(cmd *cobra.Command, dirUsage string) {
	flags := cmd.Flags()
	flags.StringVar((*string)(&l.dir), "dir", "", dirUsage)
	flags.IntVar(&l.Servers, "servers", 4, "how many servers")
	flags.IntVar(&l.faults, "faults", 0, faultsUsage)
	flags.BoolVar(&l.NoGossip, "no-gossip", false, "switch gossipsub off; nothing depends on it")
	flags.IntVar(&l.BasePort, "base-port", defaultBasePort, "the first server's port on 127.0.0.1")
}

func (l *layoutFlags) init(cmd *cobra.Command) (*configs.Cluster, error) {
	if cmd.Flags().Changed("faults") {
		l.Faults = &l.faults
	}
	cluster, err := l.dir.Init(l.Layout)
	if err == nil {
		warnIfFragile(cluster)
	}
	return cluster, err
}

type localClusterJSON struct {
	Cluster identity.ClusterID `json:"cluster"`
	Dir     swarm.Dir          `json:"dir"`
	Servers int                `json:"servers"`
	F       int                `json:"f"`
	Page    string             `json:"page,omitempty"`
}

func describeLocal(dir swarm.Dir, cluster *configs.Cluster) (localClusterJSON, string) {
	j := localClusterJSON{Cluster: cluster.ID(), Dir: dir, Servers: cluster.Committee().N(), F: cluster.Committee().F()}
	return j, fmt.Sprintf("Cluster %s\n%d servers, of which %d may lie, in %s", j.Cluster, j.Servers, j.F, j.Dir)
}

func (a *app) initCommand() *cobra.Command {
	var layout layoutFlags
	cmd := &cobra.Command{
		Use:   "init --dir DIR",
		Short: "Write the homes of a local cluster, to run with serve",
		Args:  between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if layout.dir == "" {
				return usageError(cmd, "--dir is missing")
			}
			cluster, err := layout.init(cmd)
			if err != nil {
				return err
			}
			value, text := describeLocal(layout.dir, cluster)
			text += "\n\nStart each server:"
			for _, s := range cluster.Servers() {
				text += "\n  bdso-peer serve --home " + string(layout.dir.Home(s.Name))
			}
			return emit(a.out, value, text+"\nThen:\n  bdso-peer add notes hello --home "+string(layout.dir.Client()))
		},
	}
	layout.addTo(cmd, "the `directory` to write s1 … sN and client in")
	cmd.Flags().BoolVar(&layout.Open, "open", false, "give every key access, not only the generated ones")
	cmd.Flags().BoolVar(&layout.Ordered, "ordered", false, orderedUsage)
	return cmd
}

func (a *app) swarmCommand() *cobra.Command {
	layout := layoutFlags{Layout: swarm.Layout{Open: true, Ordered: true}}
	var options swarm.Options
	var byzantine []string
	cmd := &cobra.Command{
		Use:   "swarm",
		Short: "Run an open local cluster until it is interrupted",
		Long: `Run an open cluster on 127.0.0.1 until it is interrupted. Its directory is kept, and
used again next time. If your home has no cluster, it joins this one.`,
		Args: between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			options.Byzantine, err = parseLiars(byzantine)
			if err != nil {
				return err
			}
			layout.dir = cmp.Or(layout.dir, a.swarmDir())
			if err := cmp.Or(a.setLogLevel("warn"), layout.reuseOrInit(cmd)); err != nil {
				return err
			}
			s, err := layout.dir.Start(options)
			if errors.Is(err, store.ErrLocked) {
				return fmt.Errorf("%w. This swarm may be running already", err)
			} else if err != nil {
				return err
			}
			return cmp.Or(a.hostSwarm(cmd.Context(), s, options), s.Close())
		},
	}
	layout.addTo(cmd, "the cluster's `directory` (default swarm, in your home)")
	cmd.Flags().StringSliceVar(&byzantine, "byzantine", nil,
		fmt.Sprintf("make a server lie, as `s4=MODE`, with one of %v (repeatable)", liar.Modes()))
	cmd.Flags().StringSliceVar(&options.Only, "only", nil,
		"run only this `server` of the directory, beside serve processes")
	return cmd
}

func (a *app) swarmDir() swarm.Dir { return swarm.Dir(a.home.Path("swarm")) }

func parseLiars(specs []string) (map[string]liar.Mode, error) {
	liars := map[string]liar.Mode{}
	for _, spec := range specs {
		name, text, found := strings.Cut(spec, "=")
		if _, repeated := liars[name]; !found || repeated {
			return nil, fmt.Errorf("bad --byzantine %.40q: give each lying server once, as s4=MODE", spec)
		}
		var err error
		liars[name], err = liar.ParseMode(text)
		if err != nil {
			return nil, fmt.Errorf("--byzantine: %w", err)
		}
	}
	return liars, nil
}

func (l *layoutFlags) reuseOrInit(cmd *cobra.Command) error {
	cluster, err := l.dir.Cluster()
	switch flags := cmd.Flags(); {
	case errors.Is(err, fs.ErrNotExist):
		_, err = l.init(cmd)
	case err != nil:
	case flags.Changed("servers") && l.Servers != cluster.Committee().N(),
		flags.Changed("faults") && l.faults != cluster.Committee().F():
		err = fmt.Errorf("%s already holds a cluster of %d servers with f = %d: choose another --dir", l.dir,
			cluster.Committee().N(), cluster.Committee().F())
	case flags.Changed("base-port") && !startsAt(cluster, l.BasePort):
		notef("ignoring --base-port: the cluster in %s keeps its addresses, from %s", l.dir,
			cluster.Servers()[0].Addresses[0])
	}
	return err
}

// swarmPage is where the swarm with the default ports serves its page. Any other takes a free port.
const swarmPage = "127.0.0.1:7500"

// hostSwarm says how to use a swarm, and serves its page until it ends.
func (a *app) hostSwarm(ctx context.Context, s *swarm.Swarm, options swarm.Options) error {
	value, text := describeLocal(s.Dir(), s.Cluster())
	for _, name := range slices.Sorted(maps.Keys(options.Byzantine)) {
		text += fmt.Sprintf("\n%s lies: %s", name, options.Byzantine[name])
	}
	if len(options.Byzantine) > value.F {
		notef("warning: more than f = %d servers lie, so no guarantee holds", value.F)
	}
	home := s.Dir().Client()
	if joined, err := a.joinIfFree(s.Cluster()); err != nil {
		notef("warning: could not join your home to the swarm: %v", err)
	} else if joined {
		home = a.home
	}
	if len(options.Only) == 0 {
		address := "127.0.0.1:0"
		if startsAt(s.Cluster(), defaultBasePort) {
			address = swarmPage
		}
		if g, err := gateway.Start(gateway.Config{Home: home, Address: address, Timeout: a.timeout}); err != nil {
			notef("warning: the swarm has no page: %v", err)
		} else {
			defer func() { _ = g.Close() }()
			value.Page = g.URL()
			text += "\nWatch it at " + g.URL()
		}
	}
	homeFlag := " --home " + string(home)
	if standard, _ := configs.DefaultHome(); home == standard {
		homeFlag = ""
	}
	text += fmt.Sprintf("\n\nRunning until it is interrupted. "+
		"Try:\n  bdso-peer add notes hello%s\n  bdso-peer get notes%[1]s", homeFlag)
	_ = emit(a.out, value, text)
	_ = a.out.Flush()
	select {
	case <-ctx.Done():
		return nil
	case err := <-s.Failed():
		return err
	}
}

// startsAt reports whether a cluster was laid out from a port, whichever members have left since.
func startsAt(cluster *configs.Cluster, port int) bool {
	founders := cluster.Committee().At(0)
	has := func(port int) bool {
		return slices.ContainsFunc(slices.Collect(founders.All().Members()), func(m identity.Member) bool {
			server, _ := cluster.Find(founders.Key(m))
			return len(server.Addresses) > 0 && strings.HasSuffix(server.Addresses[0].String(), fmt.Sprint("/", port))
		})
	}
	return has(port) && !has(port-1)
}

// joinIfFree gives the home this cluster unless it has one, and reports whether the
// home now belongs to it.
func (a *app) joinIfFree(cluster *configs.Cluster) (bool, error) {
	current, err := a.home.Cluster()
	if err == nil && current.ID() == cluster.ID() {
		return true, configs.UpdateCluster(a.home.ClusterPath(), cluster)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if _, err := a.home.EnsureKey(); err != nil {
		return false, err
	}
	return true, a.home.CreateCluster(cluster)
}
