package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/helper"
)

// errDealRefused marks an error that already says all that there is to say.
var errDealRefused = errors.New("nothing was signed")

func (a *app) dealCommand() *cobra.Command {
	return parent("deal", "Land several parties' records all or none",
		a.dealNewCommand(), a.dealShowCommand(), a.dealAcceptCommand(), a.dealStatusCommand(), a.dealListCommand(),
		a.dealReceiptCommand())
}

// withDeal makes the action of a command whose argument is a deal's file.
func (a *app) withDeal(
	action func(context.Context, *client.Client, *client.Deal) error,
) func(*cobra.Command, []string) error {
	return a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
		d, err := configs.LoadDeal(args[0])
		if err != nil {
			return err
		}
		return action(ctx, c, d)
	})
}

func (a *app) dealAcceptCommand() *cobra.Command {
	var noWait, yes bool
	var receipts receiptFile
	cmd := &cobra.Command{
		Use:   "accept FILE",
		Short: "Sign a deal, and wait until it is complete",
		Long: `Show a deal, gather every target's promise to take it, and sign. An acceptance cannot be
withdrawn. The deal completes once all parties have accepted, whether or not they wait.

If the deal has helpers, enough of them must be running to promise that they will carry it.`,
		Args: between(1, 1),
		RunE: a.withDeal(func(ctx context.Context, c *client.Client, d *client.Deal) (err error) {
			terms, err := c.Terms(d)
			if err != nil {
				return err
			}
			offer, err := c.Prepare(ctx, d)
			if err != nil {
				return fmt.Errorf("%w: %w", errDealRefused, err)
			}
			fmt.Fprintf(os.Stderr, "%s\nEvery target has promised to take its legs. "+
				"An acceptance cannot be withdrawn.\n", explainDeal(d, terms, c.Key()))
			if !yes && isTerminal(os.Stdin) && !confirm(ctx, "Accept?") {
				notef("%v", errDealRefused)
				return errNo
			}
			if err := receipts.create(); err != nil {
				return err
			}
			defer func() { err = cmp.Or(err, receipts.close()) }()
			if err := offer.Accept(ctx); errors.Is(err, client.ErrNoQuorum) {
				return fmt.Errorf("%w. The acceptance may still take effect, and it is safe to run this again", err)
			} else if err != nil {
				return err
			}
			if noWait {
				_, err = a.showStatus(ctx, c, d)
				return err
			}
			if err := a.awaitDeal(ctx, c, d); err != nil {
				return err
			}
			return receipts.add(func() ([]*client.Receipt, error) {
				r, err := c.DealReceipt(ctx, d)
				return slices.DeleteFunc([]*client.Receipt{r}, func(r *client.Receipt) bool { return r == nil }), err
			})
		}),
	}
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "wait only until the acceptance is stored")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask before signing")
	cmd.Flags().StringVar(&receipts.path, "receipt", "", "write a receipt for the completed deal to this new `file`")
	cmd.MarkFlagsMutuallyExclusive("no-wait", "receipt")
	return cmd
}

func confirm(ctx context.Context, question string) bool {
	fmt.Fprint(os.Stderr, question+" [y/N] ")
	answered := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answered <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answered:
		return answer == "y" || answer == "yes"
	case <-ctx.Done():
		return false
	}
}

// awaitDeal gives up, with "not complete", once the deal has stood still for --timeout.
func (a *app) awaitDeal(ctx context.Context, c *client.Client, d *client.Deal) error {
	stalled := errors.New("stalled")
	waiting, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	timer := time.AfterFunc(a.timeout, func() { cancel(stalled) })
	defer timer.Stop()
	var last client.DealStatus
	for status, err := range c.AwaitDeal(waiting, d) {
		hasStalled := errors.Is(context.Cause(waiting), stalled)
		if hasStalled && last.Legs != nil {
			break
		}
		if hasStalled {
			return fmt.Errorf("%w: the coordinator has stopped answering. Your acceptance is stored",
				client.ErrNoQuorum)
		} else if err != nil {
			return err
		}
		if countDone(status) > countDone(last) {
			timer.Reset(a.timeout)
		}
		if !status.Complete && awaited(status) != awaited(last) {
			notef("accepted; waiting for %s", awaited(status))
		}
		last = status
	}
	if err := emit(a.out, last, explainStatus(last)); err != nil || last.Complete {
		return err
	}
	notef("the deal is not complete yet. Your acceptance stands, and it will complete without you; " +
		"`bdso-peer deal status` says when")
	return errNo
}

func (a *app) showStatus(ctx context.Context, c *client.Client, d *client.Deal) (complete bool, err error) {
	status, err := c.DealStatus(ctx, d)
	if err != nil {
		return false, err
	}
	return status.Complete, emit(a.out, status, explainStatus(status))
}

func (a *app) dealStatusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status FILE",
		Short: "Say what a deal is waiting for; exit 0 if it is complete, and 1 if not",
		Args:  between(1, 1),
		RunE: a.withDeal(func(ctx context.Context, c *client.Client, d *client.Deal) error {
			if complete, err := a.showStatus(ctx, c, d); err != nil || complete {
				return err
			}
			return errNo
		}),
	}
}

func (a *app) dealListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the deals that name your key, and that some party has accepted",
		Args:  between(0, 0),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
			_, err := drain(c.Deals(ctx), true, func(s client.DealStatus) error {
				state := "complete"
				if !s.Complete {
					state = "waiting for " + awaited(s)
				}
				return emit(a.out, s, fmt.Sprintf("%s  %q  %s", s.ID, s.Label, state))
			})
			return err
		}),
	}
}

func (a *app) dealReceiptCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "receipt FILE",
		Short: "Print a receipt for a completed deal",
		Args:  between(1, 1),
		RunE: a.withDeal(func(ctx context.Context, c *client.Client, d *client.Deal) error {
			r, err := c.DealReceipt(ctx, d)
			if err != nil {
				return err
			}
			return emitJSON(a.out, r)
		}),
	}
}

func (a *app) helperCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "helper SET",
		Short: "Watch a set for deals that name your key as a helper, and carry their legs",
		Args:  between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := a.setLogLevel("info"); err != nil {
				return err
			}
			return helper.Run(cmd.Context(), helper.Config{Home: a.home, Set: args[0]})
		},
	}
}
