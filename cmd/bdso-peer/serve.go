package main

import (
	"fmt"
	"strings"

	"github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
)

type servingJSON struct {
	Name    string                `json:"name"`
	Cluster identity.ClusterID    `json:"cluster"`
	Listen  []multiaddr.Multiaddr `json:"listen"`
}

func (a *app) serveCommand() *cobra.Command {
	var listen []string
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run this home's server until it is interrupted",
		Args:  between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			config := node.Config{Home: a.home}
			if config.Listen, err = configs.ParseAddresses(listen); err != nil {
				return err
			}
			if err := a.setLogLevel("info"); err != nil {
				return err
			}
			n, err := node.Start(config)
			if err != nil {
				return err
			}
			serving := servingJSON{n.Name(), n.Cluster().ID(), n.Addresses()}
			_ = emit(a.out, serving, fmt.Sprintf("%s of cluster %s is listening on %s", serving.Name, serving.Cluster, joinAddresses(serving.Listen)))
			_ = a.out.Flush()
			select {
			case <-cmd.Context().Done():
			case <-n.Done():
			}
			return n.Close()
		},
	}
	cmd.Flags().StringSliceVar(&listen, "listen", nil, "listen on these `multiaddrs` in place of those in node.toml")
	return cmd
}

func joinAddresses(addresses []multiaddr.Multiaddr) string {
	texts := make([]string, len(addresses))
	for i, address := range addresses {
		texts[i] = address.String()
	}
	return strings.Join(texts, ", ")
}
