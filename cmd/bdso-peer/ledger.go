package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

// orderedFlag is --ordered, which says which kind of ledger a name stands for.
type orderedFlag bool

func (o *orderedFlag) addTo(cmd *cobra.Command) {
	cmd.Flags().BoolVar((*bool)(o), "ordered", false,
		"the ledger is an ordered one, which any key with access can append to")
}

// ledger reads [OWNER/]NAME.
func (o *orderedFlag) ledger(c *client.Client, text string) (*client.Ledger, error) {
	ownerText, name, hasOwner := strings.Cut(text, "/")
	switch {
	case bool(*o) && hasOwner:
		return nil, errors.New("an ordered ledger has no owner: give its name alone")
	case bool(*o):
		return c.OrderedLedger(text), nil
	case !hasOwner:
		return c.Ledger(text), nil
	}
	owner, err := identity.ParsePublicKey(ownerText)
	if err != nil {
		return nil, fmt.Errorf("bad name %.80q: before a slash comes the owner's peer ID", text)
	}
	return c.LedgerOf(owner, name), nil
}

func (a *app) ledgerCommand() *cobra.Command {
	return parent("ledger", "Append to and read ledgers", a.ledgerAppendCommand(), a.ledgerGetCommand(),
		a.ledgerResumeCommand(), a.ledgerConflictCommand())
}

type indexJSON struct {
	Index uint64    `json:"index"`
	ID    client.ID `json:"id"`
}

func (a *app) ledgerAppendCommand() *cobra.Command {
	var in inputs
	var ordered orderedFlag
	var token string
	cmd := &cobra.Command{
		Use:   "append NAME [TEXT...]",
		Short: "Append records to a ledger, and print their indexes",
		Long: `Append records to your own ledger of that name, or with --ordered to a shared one, and
print each one's index once it is safe on the servers.`,
		Args: in.args,
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			l, err := ordered.ledger(c, args[0])
			if err != nil {
				return err
			}
			err = in.write(ctx, "appending", func(records <-chan []byte, bar *progress) error {
				if token == "" && ordered && in.total >= 0 { // A pipe cannot be read again.
					token = strings.ToLower(rand.Text()[:16])
				}
				return l.Import(ctx, records, func(first uint64, ids []client.ID) error {
					for i := 0; i < len(ids) && !in.quiet; i++ {
						index := first + uint64(i)
						_ = emit(a.out, indexJSON{index, ids[i]}, strconv.FormatUint(index, 10))
					}
					bar.add(len(ids))
					return cmp.Or(a.out.Flush(), in.receipts.add(func() ([]*client.Receipt, error) {
						return l.Receipts(ctx, first, ids)
					}))
				}, in.wait.option, client.Once(token))
			})
			return adviseRetry(err, args[0], bool(ordered), token)
		}),
	}
	in.addFlags(cmd)
	ordered.addTo(cmd)
	cmd.Flags().StringVar(&token, "retry", "", "with --ordered: append nothing that a command with this `token` and "+
		"these records, or the first of them, already has")
	return cmd
}

func adviseRetry(err error, name string, ordered bool, token string) error {
	switch {
	case !errors.Is(err, client.ErrNoQuorum):
		return err
	case !ordered:
		return fmt.Errorf("%w. What was sent may still be appended, so do not just send it again: "+
			"`bdso-peer ledger resume %s` finishes it and prints the ledger's length", err, name)
	case token != "":
		return fmt.Errorf("%w. What was sent may still be appended; to retry safely, "+
			"run the same command with --retry %s", err, token)
	}
	return fmt.Errorf("%w. What was sent may still be appended, within a minute of the servers' return: "+
		"read the ledger before you send it again", err)
}

func (a *app) ledgerGetCommand() *cobra.Command {
	var (
		ordered              orderedFlag
		eventual             eventualFlag
		details              detailsFlag
		from                 uint64
		following, countOnly bool
	)
	cmd := &cobra.Command{
		Use:   "get [OWNER/]NAME",
		Short: "Print a ledger's entries in order",
		Args:  between(1, 1),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			l, err := ordered.ledger(c, args[0])
			options := []client.ReadOption{eventual.option(), details.option(), a.deals()}
			switch {
			case err != nil:
				return err
			case countOnly:
				length, err := l.Length(ctx, eventual.option())
				if err != nil {
					return err
				}
				if length == 0 {
					explainEmpty(ctx, c, args[0])
				}
				return emit(a.out, countJSON{int64(length)}, strconv.FormatUint(length, 10))
			case following:
				if err := noteFrozen(ctx, l, args[0]); err != nil {
					return err
				}
				return follow(ctx, a.out, l.Follow(ctx, from, options...), a.out.entry)
			}
			if count, err := drain(l.Get(ctx, from, options...), true, a.out.entry); err != nil {
				return err
			} else if count == 0 && from <= 1 {
				explainEmpty(ctx, c, args[0])
			}
			return cmp.Or(a.out.Flush(), noteFrozen(ctx, l, args[0]))
		}),
	}
	ordered.addTo(cmd)
	cmd.Flags().Uint64Var(&from, "from", 1, "start at this `index`")
	cmd.Flags().BoolVar(&following, "follow", false, "go on to print each new entry, until interrupted")
	cmd.Flags().BoolVar(&countOnly, "count", false, "print only how many entries there are")
	cmd.MarkFlagsMutuallyExclusive("count", "follow")
	cmd.MarkFlagsMutuallyExclusive("count", "from")
	details.addTo(cmd)
	cmd.MarkFlagsMutuallyExclusive("count", "details")
	return eventual.addTo(cmd)
}

func noteFrozen(ctx context.Context, l *client.Ledger, name string) error {
	conflict, err := l.Frozen(ctx)
	if conflict != nil {
		notef("this ledger is frozen: its owner signed two entries for index %d. "+
			"`bdso-peer ledger conflict %s` shows them", conflict.Entries[0].Index, name)
	}
	return err
}

type lengthJSON struct {
	Length uint64 `json:"length"`
}

func (a *app) ledgerResumeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "resume NAME",
		Short: "Finish an append that was cut short, and print the ledger's length",
		Args:  between(1, 1),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			length, err := c.Ledger(args[0]).Resume(ctx)
			if err != nil {
				return err
			}
			return emit(a.out, lengthJSON{length}, strconv.FormatUint(length, 10))
		}),
	}
}

type signedEntryJSON struct {
	client.RecordJSON
	Request []byte `json:"request"`
}

func (a *app) ledgerConflictCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "conflict [OWNER/]NAME",
		Short: "Show the two signed entries that froze a ledger; exit 1 if it is not frozen",
		Args:  between(1, 1),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			l, err := new(orderedFlag).ledger(c, args[0])
			if err != nil {
				return err
			}
			conflict, err := l.Frozen(ctx)
			if err != nil {
				return err
			} else if conflict == nil {
				notef("the ledger is not frozen")
				return errNo
			}
			for i, e := range conflict.Entries {
				_ = emit(a.out, signedEntryJSON{e.JSON(), conflict.Requests[i]},
					fmt.Sprintf("entry %d: %s\n  the owner's signature: %x", e.Index, describe(e.Record),
						conflict.Requests[i][:identity.SignatureSize]))
			}
			return nil
		}),
	}
}

// describe shows a record among other text: quoted if it is a short line, or else by its marker.
func describe(r client.Record) string {
	if len(r.Data) <= 1000 && isOneLine(r.Data) {
		return strconv.QuoteToGraphic(string(r.Data))
	}
	return marker(r)
}
