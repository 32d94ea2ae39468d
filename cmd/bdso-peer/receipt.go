package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/receipt"
)

var errInvalidReceipt = errors.New("invalid receipt")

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
	cmd := &cobra.Command{
		Use:   "receipt NAME [TEXT]",
		Short: "Print a receipt for a record that is already there",
		Example: `  bdso-peer receipt contracts --file contract.pdf > contract.receipt
  bdso-peer receipt diary --index 12              # an entry of a ledger`,
		Args: between(1, 2),
	}
	cmd.RunE = a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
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
	cmd.Flags().Uint64Var(&index, "index", 0, "NAME is a ledger, and the record is its entry with this `number`")
	cmd.MarkFlagsMutuallyExclusive("index", "file", "id")
	return cmd
}

type verifiedJSON struct {
	Valid bool `json:"valid"`
	receipt.Claim
}

func (a *app) verifyCommand() *cobra.Command {
	var record recordFlags
	var clusterPath, dealPath string
	cmd := &cobra.Command{
		Use:   "verify RECEIPT [TEXT]",
		Short: "Check a receipt, with no network; exit 1 if it is invalid",
		Long: `Check each receipt in a file against cluster.toml, with no network. Given the original
record, as TEXT or with --file, also check that one of them is for that record.`,
		Args: between(1, 2),
		RunE: func(_ *cobra.Command, args []string) (err error) {
			var original receipt.Claim
			if dealPath != "" {
				_, terms, err := a.loadTerms(dealPath)
				if err != nil {
					return err
				}
				original.Deal = terms.ID()
			} else if len(args) > 1 || record != (recordFlags{}) {
				original.Record, err = record.resolve(args[1:])
				if err != nil {
					return err
				}
			}
			load := a.home.Cluster
			if clusterPath != "" {
				load = func() (*configs.Cluster, error) { return configs.LoadCluster(clusterPath) }
			}
			cluster, err := load()
			if err != nil {
				return err
			}
			err = a.verify(args[0], cluster, original)
			if errors.Is(err, errInvalidReceipt) && a.out.json {
				_ = emitJSON(a.out, struct {
					Valid   bool   `json:"valid"`
					Problem string `json:"problem"`
				}{false, err.Error()})
			}
			return err
		},
	}
	record.addTo(cmd)
	cmd.Flags().StringVar(&clusterPath, "cluster", "", "check against this cluster `file` in place of the home's")
	cmd.Flags().StringVar(&dealPath, "deal", "", "the original is the deal in this `file`")
	cmd.MarkFlagsMutuallyExclusive("deal", "file", "id")
	return cmd
}

// maxReceipt bounds the text of one receipt, in bytes. The largest has about 12 KiB.
const maxReceipt = 1 << 20

// verify prints what each receipt proves, or with an original, only those that are for it.
func (a *app) verify(path string, cluster *configs.Cluster, original receipt.Claim) error {
	file, name, closeFile, err := input.Open(path)
	if err != nil {
		return err
	}
	defer closeFile()
	text := configs.TextReader(file)
	defer text.Close()
	unread := &io.LimitedReader{R: text}
	decoder := json.NewDecoder(unread)
	matches := 0
	for number := 1; ; number++ {
		var one json.RawMessage
		unread.N = maxReceipt
		err = decoder.Decode(&one)
		if unread.N == 0 && err != nil {
			err = errors.New("it is too large to be a receipt")
		}
		if errors.Is(err, io.EOF) && number > 1 {
			break
		} else if _, unreadable := errors.AsType[*fs.PathError](err); unreadable {
			return err
		}
		var r *client.Receipt
		if err == nil {
			r, err = receipt.Parse(one)
		}
		if err == nil {
			err = r.Verify(cluster.Committee())
		}
		switch {
		case errors.Is(err, receipt.ErrNewer):
			return fmt.Errorf("%s: %w", name, err)
		case errors.Is(err, io.EOF):
			return fmt.Errorf("%w: %s is empty", errInvalidReceipt, name)
		case err != nil:
			return fmt.Errorf("%w: number %d in %s: %w", errInvalidReceipt, number, name, err)
		case original == receipt.Claim{} || r.Record == original.Record && r.Deal == original.Deal:
			matches++
			_ = emit(a.out, verifiedJSON{Valid: true, Claim: r.Claim}, "valid: "+explainClaim(r.Claim))
		}
	}
	if matches == 0 {
		return fmt.Errorf("%w: %s is not for that record or deal", errInvalidReceipt, name)
	}
	return nil
}

func explainClaim(c receipt.Claim) string {
	entry := c.Record.String() + " is entry " + strconv.FormatUint(c.Index, 10)
	switch c.Kind {
	case receipt.KindLedger:
		return fmt.Sprintf("%s of ledger %s/%s", entry, c.Owner, c.Name)
	case receipt.KindOrdered:
		return fmt.Sprintf("%s of ordered ledger %s", entry, c.Name)
	case receipt.KindDeal:
		return fmt.Sprintf("deal %s is complete", c.Deal)
	}
	return fmt.Sprintf("%s is in set %s", c.Record, c.Name)
}
