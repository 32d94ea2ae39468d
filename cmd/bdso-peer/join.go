package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

func (a *app) joinCommand() *cobra.Command {
	var pinText, list string
	cmd := &cobra.Command{
		Use:   "join ADDRESS...",
		Short: "Fetch a cluster's file from its members, and make a key if the home has none",
		Long: `Fetch a cluster's file from its members, at addresses such as /ip4/192.0.2.1/tcp/7401/p2p/ID,
and make a key if the home has none. Joining grants no access. Without --cluster-id, the
members that answer must agree; compare the ID that is printed with one that you trust.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			pin, err := parsePin(pinText)
			if err == nil && list != "" {
				var more []string
				more, err = configs.ReadList(list)
				args = append(args, more...)
			}
			texts := strings.Fields(strings.ReplaceAll(strings.Join(args, " "), ",", " "))
			for i, text := range texts { // A list of members has their names as well.
				texts[i] = text[strings.IndexByte(text, '=')+1:]
			}
			peers, peersErr := configs.ParsePeers(texts)
			if err := cmp.Or(err, peersErr); err != nil {
				return err
			} else if len(peers) == 0 {
				return usageError(cmd, "an address is missing")
			}
			return a.join(cmd.Context(), peers, pin)
		},
	}
	cmd.Flags().StringVar(&pinText, "cluster-id", "", "join only the cluster with this `ID`")
	cmd.Flags().StringVar(&list, "peers", "", "read addresses from this `file` too, one a line")
	return cmd
}

func (a *app) join(ctx context.Context, peers []configs.Server, pin identity.ClusterID) error {
	current, err := a.home.Cluster()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	cluster, err := client.Discover(ctx, peers, pin)
	if err != nil {
		return err
	}
	if current != nil && current.ID() != cluster.ID() {
		return fmt.Errorf("%s already belongs to another cluster, %s, which is never replaced: "+
			"use another --home for %s", a.home, current.ID(), cluster.ID())
	}
	if _, err := a.home.EnsureKey(); err != nil {
		return err
	}
	if current == nil {
		err = a.home.CreateCluster(cluster)
	} else { // Joining again only adds addresses, and follows changes of members.
		cluster, err = configs.MergeCluster(a.home.ClusterPath(), cluster)
	}
	if err != nil {
		return err
	}
	if current == nil && pin == (identity.ClusterID{}) {
		adviseComparing(cluster)
	}
	return a.printCluster(cluster)
}

func adviseComparing(cluster *configs.Cluster) {
	notef("joined cluster %s. Compare this ID with an operator's before you rely on it", cluster.ID())
}
