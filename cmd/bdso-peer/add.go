package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
	"github.com/bdso-project/bdso/node/client"
)

// waitFlag is --wait.
type waitFlag struct {
	name   string
	option client.WriteOption
}

func (w *waitFlag) String() string { return w.name }
func (w *waitFlag) Type() string   { return "mode" }

func (w *waitFlag) Set(name string) (err error) {
	w.name = name
	w.option, err = client.ParseWait(name)
	return err
}

type idJSON struct {
	ID   client.ID `json:"id"`
	File string    `json:"file,omitempty"`
}

func (a *app) addCommand() *cobra.Command {
	var in inputs
	in.IntoSet = true
	cmd := &cobra.Command{
		Use:   "add SET [TEXT...]",
		Short: "Add records to a set, and print their IDs",
		Long: `Add records to a set, and print each one's ID once it is safe on the servers.
A record can never be removed. Adding one that is already there changes nothing.`,
		Example: `  bdso-peer add notes "first note" "second note"
  bdso-peer add contracts --file contract.pdf
  bdso-peer add archive --digest scans/ film.mkv
  bdso-peer add audit --lines audit.log`,
		Args: in.args,
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			err := in.write(ctx, "adding", func(records <-chan []byte, bar *progress) error {
				return c.Import(ctx, args[0], records, func(ids []client.ID) error {
					files := in.Digests[min(int(bar.count), len(in.Digests)):]
					bar.add(len(ids))
					if !in.quiet {
						if err := a.printIDs(ids, files); err != nil {
							return err
						}
					}
					return in.receipts.add(func() ([]*client.Receipt, error) { return c.Receipts(ctx, args[0], ids) })
				}, in.wait.option)
			})
			if errors.Is(err, client.ErrNoQuorum) {
				return fmt.Errorf("%w. The add may still take effect, and it is safe to run it again", err)
			}
			return err
		}),
	}
	in.addFlags(cmd)
	return cmd
}

// printIDs is given the files of the records from these on, if they are digests.
func (a *app) printIDs(ids []client.ID, files []input.Digested) error {
	var text []byte
	for i, id := range ids {
		switch {
		case a.out.json && len(files) > 0:
			_ = emitJSON(a.out, idJSON{ID: id, File: files[i].Path})
		case a.out.json:
			_ = emitJSON(a.out, idJSON{ID: id})
		default:
			text, _ = id.AppendText(text[:0])
			_ = a.out.line(text)
		}
	}
	return a.out.Flush()
}
