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

// receiptFlags say what `receipt` is to prove.
type receiptFlags struct {
	record          recordFlags
	ordered         orderedFlag
	digest          digestFlag
	index           uint64
	details, absent bool
}

func (a *app) receiptCommand() *cobra.Command {
	var f receiptFlags
	cmd := &cobra.Command{
		Use:   "receipt NAME [TEXT]",
		Short: "Print proof that a record is there, or that it is not",
		Example: `  bdso-peer receipt contracts --file contract.pdf > contract.receipt
  bdso-peer receipt diary --index 12 --details    # an entry of a ledger, with who and when
  bdso-peer receipt revoked --absent "certificate 1041"`,
		Args: f.digest.args,
	}
	cmd.RunE = a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
		gather := f.ofRecords
		if cmd.Flags().Changed("index") {
			gather = f.ofEntry
		}
		receipts, err := gather(ctx, c, args[0], args[1:])
		if err == nil && f.details {
			receipts, err = c.DetailedReceipts(ctx, receipts...)
		}
		for _, r := range receipts {
			_ = emitJSON(a.out, r)
		}
		return err
	})
	f.record.addTo(cmd)
	f.ordered.addTo(cmd)
	f.digest.addTo(cmd)
	cmd.Flags().Uint64Var(&f.index, "index", 0, "NAME is a ledger, and the record is its entry with this `number`")
	cmd.Flags().BoolVar(&f.details, "details", false, "also prove who added the record, and when")
	cmd.Flags().BoolVar(&f.absent, "absent", false, "prove that the set lacks the record; exit 1 if it is there")
	cmd.MarkFlagsMutuallyExclusive("index", "file", "id", "digest")
	cmd.MarkFlagsMutuallyExclusive("ordered", "digest")
	cmd.MarkFlagsMutuallyExclusive("absent", "details")
	cmd.MarkFlagsMutuallyExclusive("absent", "index")
	return cmd
}

func (f *receiptFlags) ofEntry(
	ctx context.Context, c *client.Client, name string, texts []string,
) ([]*client.Receipt, error) {
	l, err := f.ordered.ledger(c, name)
	if err != nil || len(texts) > 0 {
		return nil, cmp.Or(err, errors.New("give --index or TEXT, not both"))
	}
	r, err := l.Receipt(ctx, f.index)
	if err != nil {
		return nil, err
	}
	return []*client.Receipt{r}, nil
}

// ofRecords returns none unless the claim holds of every record.
func (f *receiptFlags) ofRecords(
	ctx context.Context, c *client.Client, set string, args []string,
) ([]*client.Receipt, error) {
	ids, paths, err := f.resolve(ctx, args)
	if err != nil {
		return nil, err
	}
	if f.absent {
		proofs, err := c.ProveAllAbsent(ctx, set, ids)
		if err == nil && !f.digest {
			explainAbsent(ctx, c, set, args)
		}
		return proofs, err
	}
	present, err := c.HasMany(ctx, set, ids)
	switch i := slices.Index(present, false); {
	case err != nil:
		return nil, err
	case i >= 0 && bool(f.digest):
		return nil, fmt.Errorf("%w: %s is not notarised in %s", client.ErrNotFound, paths[i], set)
	case i >= 0:
		return nil, client.ErrNotFound
	}
	return c.Receipts(ctx, set, ids)
}

func (f *receiptFlags) resolve(ctx context.Context, args []string) (ids []client.ID, paths []string, _ error) {
	if f.ordered {
		return nil, nil, errors.New("--ordered needs --index")
	}
	if !f.digest {
		id, err := f.record.resolve(args)
		return []client.ID{id}, nil, err
	}
	files, err := input.Digests(ctx, args, warn)
	for _, file := range files {
		ids = append(ids, client.IDOf(file.Record()))
		paths = append(paths, file.Path)
	}
	return ids, paths, err
}
