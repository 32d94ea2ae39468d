package main

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
)

var legSpec = regexp.MustCompile(`(?s)^(\w+):(set|ordered|ledger):([^@=<]*)(?:@([^=<]+))?([=<])(.*)$`)

type newDealJSON struct {
	ID   client.DealID `json:"id"`
	File string        `json:"file"`
}

func (a *app) dealNewCommand() *cobra.Command {
	var label, helperSet string
	var legs, helpers []string
	cmd := &cobra.Command{
		Use:   "new FILE --leg LEG --leg LEG...",
		Short: "Write a deal's file, for the parties to pass around",
		Long: `Write a deal's file, for the parties to pass around. Your home's cluster coordinates it.

A LEG is PARTY:set:NAME=TEXT or PARTY:ordered:NAME=TEXT. PARTY is a peer ID, or me. For a
target in another cluster, write NAME@CLUSTER, with its ID or file. For a record that is a
file beside the deal's, write <PATH in place of =TEXT.`,
		Example: `  bdso-peer deal new sale.toml --label "car sale 2026-114" \
    --leg "me:ordered:deeds=car 7731 passes to the buyer" \
    --leg "$BUYER:ordered:payments@bank.toml=9000 to the seller"`,
		Args: between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cluster, err := a.home.Cluster()
			if err != nil {
				return err
			}
			d := &client.Deal{
				Coordinator: cluster.ID(),
				Label:       cmp.Or(label, time.Now().Format(time.DateOnly)+" "+strings.ToLower(rand.Text()[:8])),
			}
			d.Helpers, err = parseHelpers(helperSet, helpers)
			if err != nil {
				return err
			}
			for i, spec := range legs {
				leg, err := a.parseLeg(spec, filepath.Dir(args[0]))
				if err != nil {
					return fmt.Errorf("leg %d: %w", i+1, err)
				}
				d.Legs = append(d.Legs, leg)
			}
			terms, err := d.Terms(cluster.ID())
			if err != nil {
				return usageError(cmd, err.Error())
			}
			text, err := d.Encode()
			if err == nil {
				err = configs.CreateFile(args[0], text, 0o644)
			}
			if err != nil {
				return err
			}
			return emit(a.out, newDealJSON{terms.ID(), args[0]}, terms.ID().String())
		},
	}
	cmd.Flags().StringVar(&label, "label", "",
		"`text` that tells this deal from others like it (default today's date and a random word)")
	cmd.Flags().StringArrayVar(&legs, "leg", nil, "one party's record and where it goes (repeatable)")
	cmd.Flags().StringSliceVar(&helpers, "helpers", nil,
		"the peer `IDs` of 2t+1 helpers that carry the legs in place of the servers")
	cmd.Flags().StringVar(&helperSet, "helper-set", "", "the `set` that the helpers watch")
	cmd.MarkFlagsRequiredTogether("helpers", "helper-set")
	return cmd
}

func parseHelpers(set string, ids []string) (*deal.Helpers, error) {
	if set == "" {
		return nil, nil
	}
	helpers := &deal.Helpers{Set: protocols.Name(set)}
	for _, id := range ids {
		key, err := identity.ParsePublicKey(id)
		if err != nil {
			return nil, err
		}
		helpers.Keys = append(helpers.Keys, key)
	}
	return helpers, nil
}

func (a *app) parseLeg(spec, dir string) (leg client.Leg, err error) {
	parts := legSpec.FindStringSubmatch(spec)
	if parts == nil {
		return leg, fmt.Errorf("%.60q is not of the form PARTY:set:NAME=TEXT", spec)
	}
	party := parts[1]
	kind := parts[2]
	name := parts[3]
	cluster := parts[4]
	source := parts[5]
	text := parts[6]
	if party == "me" {
		key, err := a.home.Key()
		if err != nil {
			return leg, err
		}
		party = key.Public().String()
	}
	leg.Party, err = identity.ParsePublicKey(party)
	if err != nil {
		return leg, err
	}
	switch kind {
	case "set":
		leg.Set = name
	case "ordered":
		leg.Ordered = name
	default:
		return leg, configs.ErrSingleWriterTarget
	}
	if cluster != "" {
		leg.Cluster, err = clusterIDOf(cluster)
		if err != nil {
			return leg, err
		}
	}
	leg.Record = []byte(text)
	if source == "<" {
		leg.RecordFile = filepath.ToSlash(text)
		leg.Record, err = configs.ReadRecordFile(dir, text)
	}
	return leg, err
}

type dealJSON struct {
	ID          client.DealID      `json:"id"`
	Label       string             `json:"label"`
	Coordinator identity.ClusterID `json:"coordinator"`
	// Carriers is the ID that targets must trust.
	Carriers identity.ClusterID   `json:"carriers"`
	Helpers  []identity.PublicKey `json:"helpers,omitempty"`
	Legs     []legJSON            `json:"legs"`
}

type legJSON struct {
	Party   identity.PublicKey `json:"party"`
	Cluster identity.ClusterID `json:"cluster"`
	Set     string             `json:"set,omitempty"`
	Ordered string             `json:"ordered,omitempty"`
	Record  client.RecordJSON  `json:"record"`
}

// loadTerms reads a deal's file with no network. The home is needed only if the file does not name
// its coordinator.
func (a *app) loadTerms(path string) (*client.Deal, *deal.Terms, error) {
	d, err := configs.LoadDeal(path)
	if err != nil {
		return nil, nil, err
	}
	coordinator := d.Coordinator
	if coordinator == (identity.ClusterID{}) {
		cluster, err := a.home.Cluster()
		if err != nil {
			return nil, nil, err
		}
		coordinator = cluster.ID()
	}
	terms, err := d.Terms(coordinator)
	return d, terms, err
}

func (a *app) dealShowCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "show FILE",
		Short: "Explain a deal, with no network",
		Args:  between(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			d, terms, err := a.loadTerms(args[0])
			if err != nil {
				return err
			}
			var me identity.PublicKey
			if key, err := a.home.Key(); err == nil {
				me = key.Public()
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			value := dealJSON{
				ID: terms.ID(), Label: terms.Label, Coordinator: terms.Coordinator, Carriers: terms.Carriers(),
			}
			if terms.Helpers != nil {
				value.Helpers = terms.Helpers.Keys
			}
			for i, l := range d.Legs {
				value.Legs = append(value.Legs, legJSON{
					l.Party, terms.Legs[i].Target, l.Set, l.Ordered,
					client.Record{ID: terms.Legs[i].Record, Data: l.Record}.JSON(),
				})
			}
			return emit(a.out, value, explainDeal(d, terms, me))
		},
	}
}
