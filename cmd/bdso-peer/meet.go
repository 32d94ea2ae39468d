package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
)

// A meeting is the ceremony for servers that one person starts together, as in the compose file. Each
// makes its own key and leaves its public addresses in a shared directory, and the first to find them
// all there writes the cluster file.
type meeting struct {
	dir, name     string
	addresses     []string
	servers       int
	open, ordered bool
}

func (m *meeting) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&m.dir, "meet", "",
		"on first start, make a key and form a cluster with the servers that share this `directory`")
	flags.StringVar(&m.name, "meet-name", "", "with --meet: this server's `name`")
	flags.StringSliceVar(&m.addresses, "meet-address", nil, "with --meet: this server's `multiaddrs`")
	flags.IntVar(&m.servers, "meet-servers", 4, "with --meet: how many servers to wait for")
	flags.BoolVar(&m.open, "meet-open", false, "with --meet: give every key access")
	flags.BoolVar(&m.ordered, "meet-ordered", false, "with --meet: "+orderedUsage)
	cmd.MarkFlagsRequiredTogether("meet", "meet-name", "meet-address")
}

func (m *meeting) attend(ctx context.Context, home configs.Home) error {
	if _, err := home.Cluster(); m.dir == "" || !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	key, err := home.EnsureKey()
	if err != nil {
		return err
	}
	var card []string
	for _, address := range m.addresses {
		card = append(card, m.name+"="+address+"/p2p/"+key.Public().String())
	}
	if _, err := configs.ParseServers(card); err != nil {
		return err
	}
	if err := configs.ReplaceFile(filepath.Join(m.dir, filepath.Base(m.name)+".member"),
		[]byte(strings.Join(card, "\n")+"\n"), 0o644); err != nil {
		return err
	}
	notef("%s is waiting in %s for %d servers", m.name, m.dir, m.servers)
	cluster, err := m.await(ctx)
	if err != nil {
		return err
	}
	if _, isMember := cluster.Committee().Member(key.Public()); !isMember {
		return fmt.Errorf("the servers in %s have already formed a cluster, and this key is not a member of it: "+
			"restore this server's identity.key, or start all afresh", m.dir)
	}
	if m.open {
		if err := home.EditAccess(func(a *configs.Access) error {
			a.Grant(configs.Grants(configs.Grantee{Anyone: true}, configs.AllRights(), configs.AllNames)...)
			return nil
		}); err != nil {
			return err
		}
	}
	return home.CreateCluster(cluster)
}

func (m *meeting) await(ctx context.Context) (*configs.Cluster, error) {
	shared := configs.Home(m.dir)
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		if cluster, err := shared.Cluster(); !errors.Is(err, fs.ErrNotExist) {
			return cluster, err
		}
		if cards, _ := filepath.Glob(shared.Path("*.member")); len(cards) >= m.servers {
			if err := m.form(shared, cards); err != nil && !errors.Is(err, fs.ErrExist) {
				return nil, err
			}
		}
	}
	return nil, ctx.Err()
}

func (m *meeting) form(shared configs.Home, cards []string) error {
	var addresses []string
	for _, card := range cards {
		lines, err := configs.ReadList(card)
		if err != nil {
			return err
		}
		addresses = append(addresses, lines...)
	}
	servers, err := configs.ParseServers(addresses)
	if err != nil {
		return err
	}
	cluster, err := configs.NewCluster(servers, identity.MaxFaults(len(servers)))
	if err != nil {
		return err
	}
	return shared.CreateCluster(cluster.WithOrdered(m.ordered))
}
