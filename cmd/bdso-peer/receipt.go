package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
	"github.com/bdso-project/bdso/node/client"
)

// receiptFile is where --receipt writes. With no path, it does nothing.
type receiptFile struct {
	path  string
	file  *os.File
	out   *output
	count int
}

// create is called before anything is sent. It never destroys an earlier receipt.
func (r *receiptFile) create() (err error) {
	if r.path == "" {
		return nil
	}
	r.file, err = os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	if info, err := r.file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		_ = r.file.Close()
		return fmt.Errorf("%s: %w, and a receipt is never written over another file", r.path, fs.ErrExist)
	}
	r.out = newOutput(bufio.NewWriter(r.file))
	return nil
}

func (r *receiptFile) add(gather func() ([]*client.Receipt, error)) error {
	if r.file == nil {
		return nil
	}
	receipts, err := gather()
	for _, one := range receipts {
		_ = emitJSON(r.out, one)
		r.count++
	}
	return cmp.Or(err, r.out.Flush())
}

func (r *receiptFile) close() error {
	if r.file == nil {
		return nil
	}
	if info, err := r.file.Stat(); err != nil || !info.Mode().IsRegular() {
		return r.file.Close()
	}
	if r.count == 0 {
		return cmp.Or(r.file.Close(), os.Remove(r.path))
	}
	return cmp.Or(r.file.Sync(), r.file.Close())
}

func (a *app) receiptCommand() *cobra.Command {
	var record recordFlags
	var ordered orderedFlag
	var index uint64
	var digest digestFlag
	cmd := &cobra.Command{
		Use:   "receipt NAME [TEXT]",
		Short: "Print a receipt for a record that is already there",
		Example: `  bdso-peer receipt contracts --file contract.pdf > contract.receipt
  bdso-peer receipt diary --index 12              # an entry of a ledger`,
		Args: digest.args,
	}
	cmd.RunE = a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
		if digest {
			return a.printDigestReceipts(ctx, c, args[0], args[1:])
		}
		var r *client.Receipt
		if cmd.Flags().Changed("index") {
			l, err := ordered.ledger(c, args[0])
			if err != nil || len(args) > 1 {
				return cmp.Or(err, errors.New("give --index or TEXT, not both"))
			}
			r, err = l.Receipt(ctx, index)
			if err != nil {
				return err
			}
			return emitJSON(a.out, r)
		}
		id, err := record.resolve(args[1:])
		if ordered {
			return errors.New("--ordered needs --index")
		} else if err != nil {
			return err
		}
		r, err = c.Receipt(ctx, args[0], id)
		if err != nil {
			return err
		}
		return emitJSON(a.out, r)
	})
	record.addTo(cmd)
	ordered.addTo(cmd)
	digest.addTo(cmd)
	cmd.Flags().Uint64Var(&index, "index", 0, "NAME is a ledger, and the record is its entry with this `number`")
	cmd.MarkFlagsMutuallyExclusive("index", "file", "id", "digest")
	cmd.MarkFlagsMutuallyExclusive("ordered", "digest")
	return cmd
}

// printDigestReceipts prints none unless every file is notarised.
func (a *app) printDigestReceipts(ctx context.Context, c *client.Client, set string, paths []string) error {
	files, err := input.Digests(ctx, paths, warn)
	if err != nil {
		return err
	}
	ids := make([]client.ID, len(files))
	for i, f := range files {
		ids[i] = client.IDOf(f.Record())
	}
	present, err := c.HasMany(ctx, set, ids)
	if err != nil {
		return err
	}
	if i := slices.Index(present, false); i >= 0 {
		return fmt.Errorf("%w: %s is not notarised in %s", client.ErrNotFound, files[i].Path, set)
	}
	receipts, err := c.Receipts(ctx, set, ids)
	for _, r := range receipts {
		_ = emitJSON(a.out, r)
	}
	return err
}
