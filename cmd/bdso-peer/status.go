package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/node/client"
)

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "Show each server's health; exit 3 unless a quorum answers",
		Args:  between(0, 0),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
			statuses, err := c.Status(ctx)
			header := "SERVER\tPEER ID\tROUND TRIP\tLAG\tVERSION\tSTATE"
			row := statusRow
			if c.Cluster().Ordered() {
				header += "\tHEIGHT"
				row = statusRowWithHeight
			}
			return cmp.Or(emitTable(a.out, header, statuses, row), err)
		}),
	}
}

func statusRow(s client.ServerStatus) string {
	if !s.Reachable {
		return fmt.Sprintf("%s\t%s\t-\t-\t-\tunreachable: %s", s.Name, s.Key, s.Problem)
	}
	state := "reachable"
	if s.Leader {
		state = "reachable, leads the ordered ledgers"
	}
	if s.Unrecovered {
		state += ", not yet confirmed by enough others"
	}
	return fmt.Sprintf("%s\t%s\t%.1f ms\t%d\t%s\t%s", s.Name, s.Key, s.RoundTripMillis, s.Lag, s.Version,
		cmp.Or(s.Problem, state))
}

func statusRowWithHeight(s client.ServerStatus) string {
	if !s.Reachable {
		return statusRow(s) + "\t-"
	}
	return fmt.Sprintf("%s\t%d", statusRow(s), s.Height)
}
