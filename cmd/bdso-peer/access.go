package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols"
)

const accessHelp = `KEY is a peer ID, or * for anyone. RIGHTS is read, write or deal, several with commas
between, or all. A NAME may end in *, and none means all names. A running server
follows the change at once. Each server has rules of its own, so every operator must
make it.`

func (a *app) accessCommand() *cobra.Command {
	return parent("access", "Edit and show this server's access rules",
		&cobra.Command{
			Use: "grant KEY RIGHTS [NAME...]", Short: "Let a key read, write or deal",
			Long:    "Let a key read, write or deal.\n\n" + accessHelp,
			Example: `  bdso-peer access grant 12D3KooW… read,write audit "logs.*"`,
			Args:    between(2, -1),
			RunE: a.editAccess(func(rules *configs.Access, grants []configs.Grant) error {
				rules.Grant(grants...)
				return nil
			}),
		},
		&cobra.Command{
			Use: "revoke KEY [RIGHTS [NAME...]]", Short: "Take rights away; the key's records stay",
			Long: "Take rights away, by default all of a key's. Its records stay.\n\n" + accessHelp,
			Args: between(1, -1),
			RunE: a.editAccess(revoke),
		},
		a.trustCommand("trust", "Let another cluster, or helpers, bring the legs of deals here",
			func(rules *configs.Access, t configs.Trust) error {
				rules.Trust(t)
				return nil
			}),
		a.trustCommand("distrust", "Stop promising a coordinator's deals; those already promised still land",
			(*configs.Access).Distrust),
		&cobra.Command{
			Use: "list", Short: "Show the rules", Args: between(0, 0),
			RunE: func(*cobra.Command, []string) error {
				rules, err := a.home.Access()
				if err != nil {
					return err
				}
				if len(rules.List()) == 0 {
					notef("%s grants nothing, so every read and write is refused", a.home.AccessPath())
				}
				return a.printRules(rules.List(), rules.Trusted())
			},
		})
}

// editAccess makes the action of a command that applies change to the grants in its
// arguments. It prints the grants that the key is left with.
func (a *app) editAccess(change func(*configs.Access, []configs.Grant) error) func(*cobra.Command, []string) error {
	return func(_ *cobra.Command, args []string) error {
		var rights []string
		for _, right := range configs.AllRights() {
			rights = append(rights, string(right))
		}
		names := []string{string(configs.AllNames)}
		if len(args) > 1 && args[1] != "all" {
			rights = strings.Split(args[1], ",")
		}
		if len(args) > 2 {
			names = args[2:]
		}
		grants, err := configs.ParseGrants(args[0], rights, names)
		if err != nil {
			return err
		}
		if err := a.checkServerHome(); err != nil {
			return err
		}
		var left []configs.Grant
		if err := a.home.EditAccess(func(rules *configs.Access) error {
			err := change(rules, grants)
			left = slices.DeleteFunc(rules.List(), func(g configs.Grant) bool { return g.To != grants[0].To })
			return err
		}); err != nil {
			return err
		}
		return a.printRules(left, nil)
	}
}

func (a *app) trustCommand(verb, short string, change func(*configs.Access, configs.Trust) error) *cobra.Command {
	return &cobra.Command{
		Use: verb + " COORDINATOR [NAME...]", Short: short,
		Long: short + ".\n\nCOORDINATOR is a cluster's ID or file, or the helpers' ID that `deal show` prints. " +
			"A NAME\nmay end in *, and none means all names.",
		Args: between(1, -1),
		RunE: func(_ *cobra.Command, args []string) error {
			id, err := clusterIDOf(args[0])
			if err != nil {
				return err
			}
			if len(args) == 1 {
				args = append(args, string(configs.AllNames))
			}
			trusts, err := configs.ParseTrusts(id.String(), args[1:])
			if err := cmp.Or(err, a.checkServerHome()); err != nil {
				return err
			}
			var left []configs.Trust
			if err := a.home.EditAccess(func(rules *configs.Access) (err error) {
				for _, t := range trusts {
					err = cmp.Or(err, change(rules, t))
				}
				left = rules.Trusted()
				return err
			}); err != nil {
				return err
			}
			return a.printRules(nil, left)
		},
	}
}

// checkServerHome refuses a client's home, where rules would have no effect. A home
// with no cluster yet may be about to become a server's.
func (a *app) checkServerHome() error {
	key, err := a.home.Key()
	if err != nil {
		return err
	}
	if _, err := os.Stat(a.home.AccessPath()); err == nil { // `serve --plan` writes it.
		return nil
	}
	if cluster, err := a.home.Cluster(); err == nil {
		if _, isMember := cluster.Committee().Member(key.Public()); !isMember {
			return fmt.Errorf("%s is a client's home, and access rules belong to servers: point --home at a server's",
				a.home)
		}
	}
	return nil
}

// revoke fails rather than leave the operator believing that a right is gone.
func revoke(rules *configs.Access, grants []configs.Grant) error {
	removed := 0
	for _, g := range grants {
		removed += rules.Revoke(g)
	}
	for _, g := range grants {
		if wider := rules.Overlapping(g); len(wider) > 0 {
			return fmt.Errorf("nothing was changed: the grant of %s on %q to %s would still allow it. "+
				"Revoke that one, then grant what should remain",
				wider[0].Right, wider[0].Names, wider[0].To)
		}
	}
	if removed == 0 {
		notef("%s had no such grant", grants[0].To)
	}
	return nil
}

type grantJSON struct {
	Key   string          `json:"key"`
	Right protocols.Right `json:"right"`
	Names configs.Pattern `json:"names"`
}

// printRules shows a trust as the right "coordinate", held by the coordinator's ID.
func (a *app) printRules(grants []configs.Grant, trusts []configs.Trust) error {
	var rows []grantJSON
	for _, g := range grants {
		rows = append(rows, grantJSON{g.To.String(), g.Right, g.Names})
	}
	for _, t := range trusts {
		rows = append(rows, grantJSON{t.Coordinator.String(), "coordinate", t.Names})
	}
	return emitTable(a.out, "KEY\tRIGHT\tNAMES", rows, func(g grantJSON) string {
		return fmt.Sprintf("%s\t%s\t%s", g.Key, g.Right, g.Names)
	})
}
