package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

func (a *app) clusterCommand() *cobra.Command {
	return parent("cluster", "Build and show cluster files", a.clusterNewCommand(), a.clusterShowCommand(),
		a.clusterUpdateCommand(),
		&cobra.Command{
			Use: "add-target FILE", Short: "List another cluster as one that this home may deliver legs to",
			Args: between(1, 1),
			RunE: func(_ *cobra.Command, args []string) error {
				cluster, err := configs.LoadCluster(args[0])
				if err == nil {
					err = a.home.AddTarget(cluster)
				}
				if err != nil {
					return err
				}
				return emit(a.out, describeCluster(cluster), cluster.ID().String())
			},
		},
		&cobra.Command{
			Use:   "remove-target CLUSTER",
			Short: "Stop delivering to a cluster; legs that are still owed to it will wait", Args: between(1, 1),
			RunE: func(_ *cobra.Command, args []string) error {
				id, err := clusterIDOf(args[0])
				if err != nil {
					return err
				}
				err = os.Remove(a.home.TargetPath(id))
				if errors.Is(err, fs.ErrNotExist) {
					return fmt.Errorf("cluster %s is not a target of this home: `cluster targets` lists them", id)
				}
				return err
			},
		},
		&cobra.Command{
			Use: "targets", Short: "Show the clusters that this home may deliver legs to", Args: between(0, 0),
			RunE: func(*cobra.Command, []string) error {
				clusters, err := a.home.Targets()
				for _, cluster := range clusters {
					_ = emit(a.out, describeCluster(cluster), cluster.ID().String())
				}
				return err
			},
		})
}

// clusterIDOf reads a cluster's ID, or gets it from its file.
func clusterIDOf(text string) (id identity.ClusterID, err error) {
	err = id.UnmarshalText([]byte(text))
	if err == nil {
		return id, nil
	}
	if _, statErr := os.Stat(text); statErr != nil {
		return id, fmt.Errorf("%w, and there is no such file", err)
	}
	cluster, err := configs.LoadCluster(text)
	if err != nil {
		return id, err
	}
	return cluster.ID(), nil
}

type clusterJSON struct {
	ID      identity.ClusterID `json:"id"`
	Epoch   identity.Epoch     `json:"epoch"`
	F       int                `json:"f"`
	Quorum  int                `json:"quorum"`
	Ordered bool               `json:"ordered"`
	Members []memberJSON       `json:"members"`
}

type memberJSON struct {
	Name      string                `json:"name"`
	ID        identity.PublicKey    `json:"id"`
	Addresses []multiaddr.Multiaddr `json:"addresses"`
}

func describeCluster(c *configs.Cluster) clusterJSON {
	j := clusterJSON{ID: c.ID(), F: c.Committee().F(), Quorum: c.Committee().Quorum(), Ordered: c.Ordered()}
	j.Epoch = c.Epoch()
	for _, s := range c.Servers() {
		j.Members = append(j.Members, memberJSON{s.Name, s.Key, s.Addresses})
	}
	return j
}

func (a *app) printCluster(c *configs.Cluster) error {
	j := describeCluster(c)
	ordered := map[bool]string{true: "on", false: "off"}
	text := fmt.Sprintf("Cluster %s\n%d servers, of which %d may lie; a quorum is %d; ordered ledgers are %s", j.ID,
		len(j.Members), j.F, j.Quorum, ordered[j.Ordered])
	if j.Epoch > 0 {
		text += fmt.Sprintf("; the members are those of epoch %d", j.Epoch)
	}
	for _, m := range j.Members {
		for _, address := range (configs.Server{Key: m.ID, Addresses: m.Addresses}).PublicAddresses() {
			text += "\n  " + m.Name + "  " + address
		}
	}
	return emit(a.out, j, text)
}

func (a *app) clusterShowCommand() *cobra.Command {
	return &cobra.Command{
		Use: "show [FILE]", Short: "Show the home's cluster file, or another, with its ID", Args: between(0, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			load := a.home.Cluster
			if len(args) > 0 {
				load = func() (*configs.Cluster, error) { return configs.LoadCluster(args[0]) }
			}
			cluster, err := load()
			if err != nil {
				return err
			}
			return a.printCluster(cluster)
		},
	}
}

func (a *app) clusterUpdateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "update [FILE]",
		Short: "Bring the home's cluster file, or another, up to the latest members",
		Args:  between(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := a.home.ClusterPath()
			cluster, err := a.home.Cluster()
			if len(args) > 0 {
				path = args[0]
				cluster, err = configs.LoadCluster(path)
			}
			if err != nil {
				return err
			}
			var c *client.Client
			if len(args) > 0 {
				c, err = client.New(cluster, identity.GenerateKey(), client.WithTimeout(a.timeout))
			} else {
				c, err = a.asker(cluster, a.timeout)
			}
			if err != nil {
				return err
			}
			defer c.Close()
			cluster, err = c.Update(cmd.Context())
			if err := cmp.Or(configs.UpdateCluster(path, cluster), a.advise(err, c)); err != nil {
				return err
			}
			return a.printCluster(cluster)
		},
	}
}

func (a *app) clusterNewCommand() *cobra.Command {
	var faults int
	var ordered bool
	var list, out string
	cmd := &cobra.Command{
		Use:   "new [NAME=]ADDRESS...",
		Short: "Build a cluster file from the members' public addresses",
		Long: `Build a cluster file from the members' public addresses, each ending in /p2p/PEER-ID. A
member with several addresses is given once for each. One operator runs this; the others
take the file, and all compare its ID.`,
		Example: `  bdso-peer cluster new --members members.txt --ordered`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if list != "" {
				more, err := configs.ReadList(list)
				if err != nil {
					return err
				}
				args = append(args, more...)
			}
			servers, err := configs.ParseServers(args)
			if err != nil {
				return err
			}
			if !cmd.Flags().Changed("faults") {
				faults = identity.MaxFaults(len(servers))
			}
			cluster, err := configs.NewCluster(servers, faults)
			if err != nil {
				return err
			}
			cluster = cluster.WithOrdered(ordered)
			if err := configs.CreateFile(cmp.Or(out, a.home.ClusterPath()), cluster.Encode(), 0o644); err != nil {
				return err
			}
			warnIfFragile(cluster)
			return a.printCluster(cluster)
		},
	}
	cmd.Flags().StringVar(&list, "members", "", "read members from this `file` too, one a line")
	cmd.Flags().StringVar(&out, "out", "", "write this `file` in place of the home's cluster.toml")
	cmd.Flags().IntVar(&faults, "faults", 0, faultsUsage)
	cmd.Flags().BoolVar(&ordered, "ordered", false, orderedUsage)
	return cmd
}

const (
	faultsUsage  = "how many servers may lie, f (default as many as 3f+1 <= servers allows)"
	orderedUsage = "switch ordered ledgers on"
)

func warnIfFragile(cluster *configs.Cluster) {
	if cluster.Committee().F() == 0 {
		notef("warning: with f = 0 this cluster tolerates no lying server; four servers tolerate one")
	}
}
