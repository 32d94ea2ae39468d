package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
)

// inputs is the records that a command writes, and how.
type inputs struct {
	input.Sources
	digest digestFlag
	// toDigest is the arguments after the name, if they are paths.
	toDigest []string
	quiet    bool
	wait     waitFlag
	receipts receiptFile
	// total is the number of records, or -1 if a pipe leaves that unknown.
	total int64
}

// digestFlag is --digest, which makes paths of the arguments after the name.
type digestFlag bool

func (d *digestFlag) addTo(cmd *cobra.Command) {
	cmd.Flags().BoolVar((*bool)(d), "digest", false,
		"in place of TEXT come files of any size, or folders: a file's record is sha256: and its hash")
}

// args accepts a name and one text at most, or with the flag some paths.
func (d *digestFlag) args(cmd *cobra.Command, args []string) error {
	if *d {
		return between(2, -1)(cmd, args)
	}
	return between(1, 2)(cmd, args)
}

func addLinesFlags(cmd *cobra.Command, in *input.Sources) {
	cmd.Flags().StringArrayVar(&in.Lines, "lines", nil,
		"take each line of this `file` as a record, but for empty ones; - is standard input")
	cmd.Flags().StringVar(&in.Encoding, "encoding", "",
		"the `encoding` of --lines, such as windows-1252 (default UTF-8, or what a byte-order mark says)")
}

func (in *inputs) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&in.Files, "file", nil, "take the exact bytes of this `file` as one record (repeatable)")
	addLinesFlags(cmd, &in.Sources)
	flags.StringArrayVar(&in.JSONL, "jsonl", nil, "take the records in this `file`, as get --json prints them")
	in.digest.addTo(cmd)
	for _, other := range []string{"file", "lines", "jsonl"} {
		cmd.MarkFlagsMutuallyExclusive("digest", other)
	}
	flags.BoolVarP(&in.quiet, "quiet", "q", false, "print nothing but errors")
	flags.StringVar(&in.receipts.path, "receipt", "", "write a receipt for each record to this new `file`, one a line")
	in.wait.name = "visible"
	flags.Var(&in.wait, "wait", "what to wait for: visible (to every later read), stored (on f+1 servers) or, "+
		"for sets, accepted (certain to be stored)")
}

// args accepts a name and texts, if there is any source of records at all.
func (in *inputs) args(cmd *cobra.Command, args []string) error {
	if err := between(1, -1)(cmd, args); err != nil {
		return err
	}
	if in.digest {
		in.toDigest = args[1:]
		return in.digest.args(cmd, args)
	}
	in.Texts = args[1:]
	if len(in.Texts)+in.FileCount() == 0 {
		return usageError(cmd, "there is nothing to write: give TEXT, --file, --lines, --jsonl or --digest")
	}
	return nil
}

// write checks the inputs, and streams their records to send, which reports each
// run of them that is done.
func (in *inputs) write(
	ctx context.Context, label string, send func(records <-chan []byte, bar *progress) error,
) (err error) {
	warned := map[string]bool{} // A regular file is read twice.
	in.Warn = func(warning string) {
		if !in.quiet && !warned[warning] {
			warned[warning] = true
			warn(warning)
		}
	}
	in.Digests, err = input.Digests(ctx, in.toDigest, warn) // A file that is left out is never passed over quietly.
	if err != nil {
		return fmt.Errorf("%w. Nothing was written", err)
	}
	in.total, err = in.Check()
	if err != nil {
		return err
	}
	if err := in.receipts.create(); err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, in.receipts.close()) }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	records := make(chan []byte, 64)
	readErr := make(chan error, 1)
	go func() {
		defer close(records)
		readErr <- in.Each(func(record []byte) bool {
			select {
			case records <- bytes.Clone(record):
				return true
			case <-ctx.Done():
				return false
			}
		})
	}()
	bar := newProgress(label, in.total, !in.quiet)
	defer bar.close()
	if err := send(records, bar); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil { // The source may be a pipe that stands still.
		return err
	}
	if err := <-readErr; err != nil {
		return fmt.Errorf("%w. Records written before that: %d", err, bar.count)
	}
	return ctx.Err()
}
