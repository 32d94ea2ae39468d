package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

type statusJSON struct {
	Name      string             `json:"name"`
	ID        identity.PublicKey `json:"id"`
	Reachable bool               `json:"reachable"`
	RoundTrip float64            `json:"rtt_ms"`
	Lag       uint64             `json:"lag"`
	Version   string             `json:"version,omitempty"`
	Leader    bool               `json:"leader,omitempty"`
	Problem   string             `json:"problem,omitempty"`
}

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "Show each server's health; exit 3 unless a quorum answers",
		Args:  between(0, 0),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
			statuses, err := c.Status(ctx)
			rows := make([]statusJSON, len(statuses))
			for i, s := range statuses {
				rows[i] = statusJSON{s.Name, s.Key, s.Reachable, float64(s.RoundTrip) / float64(time.Millisecond), s.Lag, s.Version, s.Leader, s.Problem}
			}
			return cmp.Or(emitTable(a.out, "SERVER\tPEER ID\tROUND TRIP\tLAG\tVERSION\tSTATE", rows, func(s statusJSON) string {
				if !s.Reachable {
					return fmt.Sprintf("%s\t%s\t-\t-\t-\tunreachable: %s", s.Name, s.ID, s.Problem)
				}
				if s.Leader && s.Problem == "" {
					s.Problem = "reachable, leads the ordered ledgers"
				}
				return fmt.Sprintf("%s\t%s\t%.1f ms\t%d\t%s\t%s", s.Name, s.ID, s.RoundTrip, s.Lag, s.Version, cmp.Or(s.Problem, "reachable"))
			}), err)
		}),
	}
}
