package main

import (
	"runtime"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node"
)

type peerJSON struct {
	ID identity.PublicKey `json:"id"`
}

func (a *app) keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen",
		Short: "Make the home's key, and print its peer ID",
		Args:  between(0, 0),
		RunE: func(*cobra.Command, []string) error {
			key := identity.GenerateKey()
			if err := a.home.CreateKey(key); err != nil {
				return err
			}
			return emit(a.out, peerJSON{key.Public()}, key.Public().String())
		},
	}
}

func (a *app) idCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "id",
		Short: "Print the home's peer ID",
		Args:  between(0, 0),
		RunE: func(*cobra.Command, []string) error {
			key, err := a.home.Key()
			if err != nil {
				return err
			}
			return emit(a.out, peerJSON{key.Public()}, key.Public().String())
		},
	}
}

type versionJSON struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  between(0, 0),
		RunE: func(*cobra.Command, []string) error {
			v := versionJSON{node.Version(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
			return emit(a.out, v, "bdso-peer "+v.Version+" ("+v.Go+", "+v.Platform+")")
		},
	}
}
