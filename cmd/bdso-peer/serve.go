package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/protocols"
)

// serveFlags override node.toml. Each falls back on an environment variable.
type serveFlags struct {
	listen, announce, bootstrap []string
	clusterID, http, plan       string
}

func (f *serveFlags) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringSliceVar(&f.listen, "listen", nil, "listen on these `multiaddrs` ($BDSO_LISTEN)")
	flags.StringSliceVar(&f.announce, "announce", nil, "tell others to dial these `multiaddrs` ($BDSO_ANNOUNCE)")
	flags.StringSliceVar(&f.bootstrap, "bootstrap", nil,
		"members' `addresses`, to get the cluster file from if the home has none ($BDSO_BOOTSTRAP)")
	flags.StringVar(&f.clusterID, "cluster-id", "", "join or serve only the cluster with this `ID` ($BDSO_CLUSTER_ID)")
	flags.StringVar(&f.plan, "plan", "", "learn, and become a member when the plan in this `file` takes effect")
	flags.StringVar(&f.http, "http", "", "serve metrics and health checks on this `host:port`, or off ($BDSO_HTTP)")
}

func (f *serveFlags) config(home configs.Home) (c node.Config, _ error) {
	list := func(flag []string, variable string) []string {
		if len(flag) > 0 {
			return flag
		}
		return strings.Fields(strings.ReplaceAll(os.Getenv(variable), ",", " "))
	}
	var errs [4]error
	c.Home = home
	c.Plan = f.plan
	c.Override.HTTP = cmp.Or(f.http, os.Getenv("BDSO_HTTP"))
	c.Override.Listen, errs[0] = configs.ParseAddresses(list(f.listen, "BDSO_LISTEN"))
	c.Override.Announce, errs[1] = configs.ParseAddresses(list(f.announce, "BDSO_ANNOUNCE"))
	c.Override.Bootstrap, errs[2] = configs.ParsePeers(list(f.bootstrap, "BDSO_BOOTSTRAP"))
	c.Override.ClusterID, errs[3] = parsePin(cmp.Or(f.clusterID, os.Getenv("BDSO_CLUSTER_ID")))
	return c, cmp.Or(errs[:]...)
}

func parsePin(text string) (id identity.ClusterID, err error) {
	if text != "" {
		err = id.UnmarshalText([]byte(text))
	}
	return id, err
}

type servingJSON struct {
	Name    string                `json:"name"`
	Cluster identity.ClusterID    `json:"cluster"`
	Listen  []multiaddr.Multiaddr `json:"listen"`
}

func (a *app) serveCommand() *cobra.Command {
	var flags serveFlags
	var meeting meeting
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run this home's server until it is interrupted",
		Args:  between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			collectSooner()
			defer collectLater(serverBallast)()
			config, err := flags.config(a.home)
			if err := cmp.Or(err, a.setLogLevel("info")); err != nil {
				return err
			}
			err = meeting.attend(cmd.Context(), a.home)
			if err == nil {
				err = a.serve(cmd.Context(), config)
			}
			if errors.Is(err, context.Canceled) {
				return nil
			}
			return err
		},
	}
	flags.addTo(cmd)
	meeting.addTo(cmd)
	return cmd
}

func (a *app) serve(ctx context.Context, config node.Config) error {
	fetched, err := node.Bootstrap(ctx, config)
	if err != nil {
		return err
	}
	n, err := node.Start(config)
	if err != nil {
		return err
	}
	if settings, _ := config.Settings(); fetched && settings.ClusterID == (identity.ClusterID{}) {
		adviseComparing(n.Cluster())
	}
	if rules, err := a.home.Access(); err == nil && config.Plan != "" && len(rules.List()) == 0 {
		notef("this server has no access rules yet, so it will refuse every client: " +
			"set them with `bdso-peer access grant`")
	}
	serving := servingJSON{n.Name(), n.Cluster().ID(), n.Addresses()}
	_ = emit(a.out, serving, fmt.Sprintf("%s of cluster %s is listening on %v", serving.Name, serving.Cluster,
		serving.Listen))
	_ = a.out.Flush()
	select {
	case <-ctx.Done():
	case <-n.Done():
	}
	return n.Close()
}

type healthJSON struct {
	Ready   bool   `json:"ready"`
	Problem string `json:"problem,omitempty"`
}

func (a *app) healthCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "health",
		Short: "Ask this home's server whether it is ready; exit 1 if it is not",
		Args:  between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := new(serveFlags).config(a.home)
			if err != nil {
				return err
			}
			settings, err := config.Settings()
			if err != nil {
				return err
			}
			if problem := a.askReady(cmd.Context(), settings.HTTPAddress()); problem != "" {
				_ = emit(a.out, healthJSON{false, problem}, problem)
				return errNo
			}
			return emit(a.out, healthJSON{Ready: true}, "ready")
		},
	}
}

func (a *app) askReady(ctx context.Context, address string) (problem string) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return "the server has no HTTP address"
	}
	if ip := net.ParseIP(host); host == "" || ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+net.JoinHostPort(host, port)+"/readyz",
		http.NoBody)
	response, err := (&http.Client{Timeout: a.timeout, Transport: &http.Transport{}}).Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	if body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<10)); response.StatusCode != http.StatusOK {
		return cmp.Or(protocols.Printable(strings.TrimSpace(string(body))), response.Status)
	}
	return ""
}
