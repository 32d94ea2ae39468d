package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
)

type exportedJSON struct {
	File    string         `json:"file"`
	Records uint64         `json:"records"`
	Sealed  bool           `json:"sealed"`
	AsOf    protocols.Time `json:"as_of,omitzero"`
}

func (a *app) exportCommand() *cobra.Command {
	var isLocal bool
	cmd := &cobra.Command{
		Use:   "export FILE [NAME...]",
		Short: "Write sets and ledgers to a file, with the servers' seal",
		Long: `Write sets and ledgers as JSON Lines to a new file, or with - to standard output: all that
you may read, or those with these names. With the servers' seal, verify shows that no line was
dropped, added or changed, and that the export has every write that had finished by some time.`,
		Args: between(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			a.watchdog.hasLeftovers.Store(true)
			if isLocal {
				return a.exportLocal(cmd.Context(), args[0], args[1:])
			}
			return a.withClient(a.exportSealed)(cmd, args)
		},
	}
	cmd.Flags().BoolVar(&isLocal, "local", false,
		"read this home's own store, running or stopped: that needs no other server, and gives no seal")
	return cmd
}

// writeExport leaves no file behind unless it is whole.
func (a *app) writeExport(path string, write func(io.Writer, *progress) (exportedJSON, error)) error {
	bar := newProgress("exporting", -1, path == input.Stdin)
	var result exportedJSON
	writeTo := func(w io.Writer) (err error) {
		defer bar.close()
		result, err = write(w, bar)
		return err
	}
	if path == input.Stdin {
		return writeTo(a.out)
	}
	if err := configs.CreateStream(path, 0o600, writeTo); err != nil {
		return err
	}
	result.File = path
	text := fmt.Sprintf("Wrote %d records to %s, with no seal.", result.Records, path)
	if result.Sealed {
		text = fmt.Sprintf("Wrote %d records to %s, sealed as complete at %s.", result.Records, path, result.AsOf)
	}
	return emit(a.out, result, text)
}

func (a *app) exportSealed(ctx context.Context, c *client.Client, args []string) error {
	return a.writeExport(args[0], func(w io.Writer, bar *progress) (exportedJSON, error) {
		seal, err := c.Export(ctx, w, client.ExportOptions{Names: args[1:], Progress: bar.set})
		if errors.Is(err, client.ErrNoQuorum) {
			err = fmt.Errorf("%w. An operator's `export --local` needs no quorum", err)
		}
		if err != nil {
			return exportedJSON{}, err
		}
		return exportedJSON{Records: seal.Count, Sealed: true, AsOf: seal.AsOf}, nil
	})
}

func (a *app) exportLocal(ctx context.Context, path string, names []string) error {
	config, err := new(serveFlags).config(a.home)
	if err != nil {
		return err
	}
	return a.writeExport(path, func(w io.Writer, bar *progress) (exportedJSON, error) {
		const framingLines = 2
		err := node.Export(ctx, config, io.MultiWriter(w, lineCounter{bar}), names...)
		return exportedJSON{Records: uint64(bar.count - framingLines)}, err
	})
}

type lineCounter struct{ bar *progress }

func (c lineCounter) Write(p []byte) (int, error) {
	c.bar.add(bytes.Count(p, []byte{'\n'}))
	return len(p), nil
}

func (a *app) importCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import FILE",
		Short: "Add what an export holds; safe to repeat",
		Long: `Check an export from end to end, and then add its sets, with you as their author. Ordered
ledgers and your own single-writer ledgers are continued if what is here begins what the export
has. Other ledgers are left alone, and named. - is standard input.`,
		Args: between(1, 1),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			a.watchdog.hasLeftovers.Store(true)
			file, name, closeFile, err := input.OpenTwice(ctx, args[0])
			if err != nil {
				return err
			}
			defer closeFile()
			info, err := checkExport(ctx, c, file())
			if err != nil {
				return cmp.Or(ctx.Err(), fmt.Errorf("%s: %w. Nothing was written", name, err))
			}
			bar := newProgress("importing", int64(info.Records), false)
			defer bar.close()
			err = c.ImportExport(ctx, file(), client.ImportOptions{
				Progress: func(done uint64) { bar.set(done, info.Records) },
				Done: func(result client.Imported) {
					bar.close()
					_ = emit(a.out, result, explainImported(result))
					_ = a.out.Flush()
				},
			})
			if errors.Is(err, client.ErrNoQuorum) {
				return fmt.Errorf("%w. It is safe to run the import again", err)
			}
			return err
		}),
	}
}

// checkExport can check the signatures only of this cluster's own seal.
func checkExport(ctx context.Context, c *client.Client, file io.Reader) (client.ExportInfo, error) {
	info, err := client.ReadExport(file, nil)
	switch {
	case err != nil:
	case info.Seal == nil:
		notef("this is one server's own export, with no seal")
	case info.Cluster != c.Cluster().ID():
		notef("the export is of cluster %s, so only `verify --cluster` with that one's file can check its seal",
			info.Cluster)
	default:
		if info.Seal.Epoch > c.Cluster().Epoch() {
			_, err = c.Update(ctx)
		}
		err = cmp.Or(err, info.Seal.Verify(c.Cluster().Committee()))
	}
	return info, err
}

func explainImported(r client.Imported) string {
	name := "ordered ledger " + r.Name
	if r.Kind == client.KindLedger {
		name = fmt.Sprintf("ledger %s/%s", r.Owner, r.Name)
	}
	switch {
	case r.Kind == client.KindSet:
		return fmt.Sprintf("set %s: all %d records are there", r.Name, r.Records)
	case r.Skipped != "":
		return fmt.Sprintf("%s: its %d entries are not imported: %s", name, r.Records, r.Skipped)
	}
	return fmt.Sprintf("%s: all %d entries are there, of which %d are new", name, r.Records, r.Appended)
}
