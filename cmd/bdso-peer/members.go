package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

func (a *app) membersCommand() *cobra.Command {
	return parent("members", "Add, remove or replace servers, and change their keys", a.proposeCommand(),
		a.approveCommand(), a.applyCommand(), a.membersStatusCommand())
}

// glance is how long a command that needs no server asks whether the home's cluster file is the latest.
const glance = 3 * time.Second

// asker returns a client that only asks who the members are. It knows where the home has seen them move to, and does
// without the home's key.
func (a *app) asker(cluster *configs.Cluster, timeout time.Duration) (*client.Client, error) {
	options := []client.Option{client.WithTimeout(timeout), client.WithWarnings(warn)}
	if c, err := client.Open(a.home, options...); err == nil {
		return c, nil
	}
	return client.New(cluster, identity.GenerateKey(), append(options, client.WithClusterFile(a.home.ClusterPath()))...)
}

// latestCluster returns the home's cluster, in a later epoch if its servers know of one.
func (a *app) latestCluster(ctx context.Context) (*configs.Cluster, error) {
	cluster, err := a.home.Cluster()
	if err != nil {
		return nil, err
	}
	c, err := a.asker(cluster, min(a.timeout, glance))
	if err != nil {
		return nil, err
	}
	defer c.Close()
	cluster, err = c.Update(ctx)
	if err != nil && ctx.Err() == nil {
		warn("too few servers answer, so this goes by the home's cluster.toml, which may be out of date")
	}
	return cluster, ctx.Err()
}

func (a *app) proposeCommand() *cobra.Command {
	var change configs.Change
	var added []string
	var faults int
	cmd := &cobra.Command{
		Use:   "propose PLAN",
		Short: "Write a plan to change the members",
		Long: `Write a plan to change the members. A quorum of them approves it, each new server runs
"serve --plan", and any member applies it. To change a member's key, remove and add its name.`,
		Example: `  bdso-peer members propose plan.toml --remove s4 --add s5=/dns4/example.org/tcp/7401/p2p/ID`,
		Args:    between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			change.Add, err = configs.ParseServers(added)
			if err != nil {
				return err
			}
			if cmd.Flags().Changed("faults") {
				change.Faults = &faults
			}
			return a.propose(cmd.Context(), args[0], change)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&added, "add", nil, "add a server, as `NAME=ADDRESS`, with an address that ends in /p2p/ID")
	flags.StringSliceVar(&change.Remove, "remove", nil, "remove the member with this `name`")
	flags.StringSliceVar(&change.Absent, "absent", nil,
		"do not wait for the member with this `name`; it counts among the f")
	flags.StringSliceVar(&change.Stolen, "stolen", nil,
		"mark the key of the member with this `name` as stolen, which makes it absent and removes it")
	flags.IntVar(&faults, "faults", 0, "the new f (default as many as the new members bear, unless f is set lower now)")
	return cmd
}

func (a *app) propose(ctx context.Context, path string, change configs.Change) error {
	cluster, err := a.latestCluster(ctx)
	if err != nil {
		return err
	}
	plan, planErr := configs.NewPlan(cluster, change)
	targets, err := a.home.Targets()
	if err := cmp.Or(planErr, err); err != nil {
		return err
	}
	plan = plan.WithTargets(targets)
	account, err := accountOf(cluster, plan)
	if err != nil {
		return err
	}
	if err := configs.CreateFile(path, plan.Encode(), 0o644); err != nil {
		return err
	}
	account.warn()
	return emit(a.out, account, fmt.Sprintf("%s\nNext, %d members each run `bdso-peer members approve` on this file.",
		account, account.Needs))
}

func (a *app) approveCommand() *cobra.Command {
	var yes bool
	cmd := &cobra.Command{
		Use:   "approve PLAN",
		Short: "Explain a plan, and add this server's signature to its file",
		Args:  between(1, 1),
		RunE:  func(cmd *cobra.Command, args []string) error { return a.approve(cmd.Context(), args[0], yes) },
	}
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask before signing")
	return cmd
}

func (a *app) approve(ctx context.Context, path string, yes bool) error {
	plan, planErr := configs.LoadPlan(path)
	key, keyErr := a.home.Key()
	targets, err := a.home.Targets()
	if err := cmp.Or(planErr, keyErr, err); err != nil {
		return err
	}
	cluster, err := a.latestCluster(ctx)
	if err != nil {
		return err
	}
	if plan.HasApplied(cluster) {
		return fmt.Errorf("%s has already taken effect", path)
	}
	account, err := accountOf(cluster, plan)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if len(account.Approvers) == 0 { // It may come from a home that lists no targets.
		plan = plan.WithTargets(targets)
	}
	plan, err = plan.Approve(cluster, key)
	if err == nil {
		account, err = accountOf(cluster, plan)
	}
	if err != nil {
		return err
	}
	if !a.out.json {
		a.out.linef("%s", account)
		_ = a.out.Flush()
	}
	account.warn()
	for _, target := range plan.Lacks(targets) {
		const format = "this server carries legs to cluster %s, of which the plan has no recent file. It will take " +
			"no part: propose the plan again from this home, or run `bdso-peer cluster remove-target`"
		warn(fmt.Sprintf(format, target.ID()))
	}
	if !yes && isTerminal(os.Stdin) && !confirm(ctx, "Approve?") {
		return cmp.Or(ctx.Err(), errors.New("nothing was signed"))
	}
	if err := configs.ReplaceFile(path, plan.Encode(), 0o644); err != nil {
		return err
	}
	return emit(a.out, account, account.standing())
}

type appliedJSON struct {
	Cluster identity.ClusterID `json:"cluster"`
	Epoch   identity.Epoch     `json:"epoch"`
}

func (a *app) applyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "apply PLAN",
		Short: "Carry an approved plan out; exit 4 with too few approvals, and 3 if it stalls",
		Args:  between(1, 1),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			plan, err := configs.LoadPlan(args[0])
			if err != nil {
				return err
			}
			if err := c.Apply(ctx, plan, func(step string) { notef("%s", step) }); err != nil {
				return advisedError{err}
			}
			cluster := c.Cluster()
			return emit(a.out, appliedJSON{cluster.ID(), cluster.Epoch()},
				fmt.Sprintf("the cluster is in epoch %d, with %s", cluster.Epoch(), namesOf(cluster.Servers())))
		}),
	}
}

type rollJSON struct {
	Cluster identity.ClusterID `json:"cluster"`
	Epoch   identity.Epoch     `json:"epoch"`
	F       int                `json:"f"`
	Quorum  int                `json:"quorum"`
	// Changing says that some member has paused for a change.
	Changing bool              `json:"changing"`
	Members  []memberStateJSON `json:"members"`
}

type memberStateJSON struct {
	memberJSON
	State client.MemberState `json:"state"`
}

func (a *app) membersStatusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "Show the epoch, the members and any change under way; exit 3 unless a quorum answers",
		Args:  between(0, 0),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
			roll, err := c.Members(ctx)
			return cmp.Or(a.printRoll(roll, c.Key()), err)
		}),
	}
}

func (a *app) printRoll(roll client.Roll, own identity.PublicKey) error {
	cluster := describeCluster(roll.Cluster)
	j := rollJSON{Cluster: cluster.ID, Epoch: cluster.Epoch, F: cluster.F, Quorum: cluster.Quorum}
	for _, m := range cluster.Members {
		j.Members = append(j.Members, memberStateJSON{m, roll.States[m.ID]})
		j.Changing = j.Changing || roll.States[m.ID].IsPaused()
	}
	if _, isMember := roll.States[own]; !isMember && roll.Cluster.Committee().WasMember(own) {
		notef("this home's server has been removed from the cluster")
	}
	if a.out.json {
		return emitJSON(a.out, j)
	}
	change := "no change is under way"
	if j.Changing {
		change = "writes have paused for a change"
	}
	a.out.linef("Cluster %s\nepoch %d: %d servers, of which %d may lie; %s",
		j.Cluster, j.Epoch, len(j.Members), j.F, change)
	return emitTable(a.out, "SERVER\tPEER ID\tSTATE", j.Members, func(m memberStateJSON) string {
		return fmt.Sprintf("%s\t%s\t%s", m.Name, m.ID, m.State)
	})
}
