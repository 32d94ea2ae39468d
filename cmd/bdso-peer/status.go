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
			return cmp.Or(emitTable(a.out, "SERVER\tPEER ID\tROUND TRIP\tLAG\tVERSION\tHEIGHT\tSTATE", statuses, func(s client.ServerStatus) string {
				if !s.Reachable {
					return fmt.Sprintf("%s\t%s\t-\t-\t-\t-\tunreachable: %s", s.Name, s.Key, s.Problem)
				}
				if s.Leader && s.Problem == "" {
					s.Problem = "reachable, leads the ordered ledgers"
				}
				return fmt.Sprintf("%s\t%s\t%.1f ms\t%d\t%s\t%d\t%s", s.Name, s.Key, s.RoundTripMillis, s.Lag, s.Version, s.Height, cmp.Or(s.Problem, "reachable"))
			}), err)
		}),
	}
}
