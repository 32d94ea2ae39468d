// Command bdso-peer runs bdso servers, and is their command-line client.
package main

import (
	"bufio"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
)

func main() { os.Exit(int(run())) }

func run() exitCode {
	a := new(app)
	ctx := a.watchdog.watch()
	a.out = newOutput(bufio.NewWriterSize(&interruptible{ctx: ctx, file: os.Stdout}, 64<<10))
	root := a.root()
	root.SetArgs(commandFirst(root, os.Args[1:]))
	err := root.ExecuteContext(ctx)
	flushErr := a.out.Flush()
	if err == nil && !a.watchdog.isService.Load() { // What a service prints is only a courtesy.
		err = flushErr
	}
	return report(err)
}

// app is what all commands share: the global flags and standard output.
type app struct {
	home     configs.Home
	timeout  time.Duration
	logLevel string
	out      *output
	watchdog watchdog
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "bdso-peer",
		Short: "Share records that nobody can delete or forge, among servers that do not trust each other",
		Example: `  bdso-peer demo               # see it work, with one server lying
  bdso-peer swarm              # run a local cluster; then, in another terminal:
  bdso-peer add notes hello
  bdso-peer get notes`,
		Version:                    node.Version(),
		SilenceErrors:              true,
		SuggestionsMinimumDistance: 1,
		SilenceUsage:               true,
		PersistentPreRunE:          func(cmd *cobra.Command, _ []string) error { return a.setUp(cmd) },
	}
	flags := root.PersistentFlags()
	flags.StringVar((*string)(&a.home), "home", "",
		"the `directory` of your key and cluster file (default $BDSO_HOME, or ~/.bdso)")
	flags.DurationVar(&a.timeout, "timeout", client.DefaultTimeout, "how long a command may go without progress")
	flags.BoolVar(&a.out.json, "json", false, "print results as JSON, and lists as JSON Lines")
	flags.StringVar(&a.logLevel, "log-level", "", "the `level` of bdso's logs: debug, info, warn or error")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return usageError(cmd, err.Error()) })
	group := func(id, title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: id, Title: title})
		for _, command := range commands {
			command.GroupID = id
			root.AddCommand(command)
		}
	}
	group("try", "Trying it out:", a.demoCommand(), a.swarmCommand(), a.initCommand(), a.benchCommand())
	group("records", "Records:", a.addCommand(), a.getCommand(), a.hasCommand(), a.catCommand(), a.watchCommand(),
		a.lsCommand(), a.ledgerCommand(), a.receiptCommand(), a.verifyCommand(), a.exportCommand(), a.importCommand())
	group("deals", "Deals:", a.dealCommand(), a.helperCommand())
	group("programs", "For other programs:", a.gatewayCommand())
	group("servers", "Keys and servers:", a.keygenCommand(), a.idCommand(), a.clusterCommand(), a.joinCommand(),
		a.serveCommand(), a.statusCommand(), a.healthCommand(), a.accessCommand(), a.membersCommand(),
		a.backupCommand(), a.restoreCommand(), a.checkCommand())
	root.AddCommand(a.versionCommand())
	return root
}

func (a *app) setUp(cmd *cobra.Command) (err error) {
	a.watchdog.isService.Store(slices.Contains([]string{"serve", "swarm", "gateway", "helper"}, cmd.Name()))
	a.watchdog.hasLeftovers.Store(slices.Contains([]string{"demo", "bench"}, cmd.Name()))
	if a.timeout <= 0 {
		return errors.New("--timeout must be above zero")
	}
	if a.home == "" {
		a.home, err = configs.DefaultHome()
		if err != nil {
			a.home = ".bdso" // With no home directory, commands that need none still run.
		}
	}
	return a.setLogLevel("error")
}

// withClient makes a command's action of one that needs the home's client.
func (a *app) withClient(
	action func(ctx context.Context, c *client.Client, args []string) error,
) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := client.Open(a.home, client.WithTimeout(a.timeout), client.WithWarnings(func(message string) {
			notef("%s", message)
		}))
		if err != nil {
			return err
		}
		defer c.Close()
		defer warnOfLies(c)
		defer collectLater(clientBallast)()
		defer a.explainWait(cmd.Context(), c)()
		return a.advise(action(cmd.Context(), c, args), c)
	}
}
