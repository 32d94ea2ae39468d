package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/node/gateway"
)

type gatewayJSON struct {
	URL       string `json:"url"`
	TokenFile string `json:"token_file,omitempty"`
}

func (a *app) gatewayCommand() *cobra.Command {
	var config gateway.Config
	cmd := &cobra.Command{
		Use:   "gateway",
		Short: "Serve an HTTP/JSON API and a page, as this home's key",
		Long: `Serve an HTTP/JSON API and a page until interrupted. The gateway is a client that signs with
this home's key, so it listens only on loopback. Writes need the token in gateway.token,
in the home, or in $BDSO_GATEWAY_TOKEN if that is set.`,
		Args: between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Home = a.home
			config.Timeout = a.timeout
			config.Token = os.Getenv("BDSO_GATEWAY_TOKEN")
			g, err := gateway.Start(config)
			if err != nil {
				return err
			}
			defer func() { _ = g.Close() }()
			value := gatewayJSON{URL: g.URL()}
			text := fmt.Sprintf("The gateway is at %s, and its API is described at %[1]s/openapi.yaml", g.URL())
			if config.Token == "" {
				value.TokenFile = a.home.TokenPath()
				text += "\nWrites need the token in " + a.home.TokenPath()
			}
			_ = emit(a.out, value, text)
			_ = a.out.Flush()
			<-cmd.Context().Done()
			return nil
		},
	}
	cmd.Flags().StringVar(&config.Address, "listen", "127.0.0.1:7400", "the loopback `host:port` to listen on")
	return cmd
}
