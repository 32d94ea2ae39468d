package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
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
			if epoch := c.Cluster().Epoch(); epoch > 0 && !a.out.json {
				notef("these are the members of epoch %d", epoch)
			}
			return cmp.Or(emitTable(a.out, header, statuses, row), err)
		}),
	}
}

func statusRow(s client.ServerStatus) string {
	if !s.Reachable {
		return fmt.Sprintf("%s\t%s\t-\t-\t-\t%s", s.Name, s.Key, withCharges(s, "unreachable: "+s.Problem))
	}
	state := "reachable"
	if s.Leader {
		state = "reachable, leads the ordered ledgers"
	}
	if s.Unrecovered {
		state += ", not yet confirmed by enough others"
	}
	return fmt.Sprintf("%s\t%s\t%.1f ms\t%d\t%s\t%s", s.Name, s.Key, s.RoundTripMillis, s.Lag, s.Version,
		withCharges(s, cmp.Or(s.Problem, state)))
}

func withCharges(s client.ServerStatus, state string) string {
	switch {
	case s.Caught != "" && s.Reachable:
		return "caught lying: " + s.Caught
	case s.Caught != "":
		return "caught lying: " + s.Caught + "; " + state
	case s.Excused != "":
		return state + "; " + s.Excused
	}
	return state
}

var lieTexts = map[protocols.LieKind]string{
	protocols.Forged:  "listed a record that the others lack",
	protocols.Omitted: "left out a record that it must hold",
	protocols.Corrupt: "sent bytes that fail their hash or signature",
}

// warnOfLies follows any command. Its result is right all the same.
func warnOfLies(c *client.Client) {
	for _, s := range c.Cluster().Servers() {
		observed := c.Observed(s.Key)
		for _, kind := range slices.Sorted(maps.Keys(observed)) {
			warn(fmt.Sprintf("%s %s, and was outvoted. That is this client's own observation, and no proof",
				s.Name, lieTexts[kind]))
		}
	}
}

func statusRowWithHeight(s client.ServerStatus) string {
	if !s.Reachable {
		return statusRow(s) + "\t-"
	}
	return fmt.Sprintf("%s\t%d", statusRow(s), s.Height)
}
