package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
)

// stdinPath stands for standard input wherever a file is named.
const stdinPath = "-"

// inputs is where a command's records come from, in this order: its arguments,
// then each --file, then each --lines.
type inputs struct {
	texts, files, lines []string
	encoding            string
	quiet               bool
	wait                waitFlag
	receipts            receiptFile
	// total is the number of records, or -1 if a pipe leaves that unknown.
	total int64
}

func (in *inputs) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&in.files, "file", nil, "take the exact bytes of this `file` as one record (repeatable)")
	flags.StringArrayVar(&in.lines, "lines", nil, "take each line of this `file` as a record, but for empty ones; - is standard input")
	flags.StringVar(&in.encoding, "encoding", "", "the `encoding` of --lines, such as windows-1252 (default UTF-8, or what a byte-order mark says)")
	flags.BoolVarP(&in.quiet, "quiet", "q", false, "print nothing but errors")
	flags.StringVar(&in.receipts.path, "receipt", "", "write a receipt for each record to this new `file`, one a line")
	in.wait.name = "visible"
	flags.Var(&in.wait, "wait", "what to wait for: visible (to every later read), stored (on f+1 servers) or, for sets, accepted (certain to be stored)")
}

// args accepts a name and texts, if there is any source of records at all.
func (in *inputs) args(cmd *cobra.Command, args []string) error {
	if err := between(1, -1)(cmd, args); err != nil {
		return err
	}
	if in.texts = args[1:]; len(in.texts)+len(in.files)+len(in.lines) == 0 {
		return usageError(cmd, "there is nothing to write: give TEXT, --file or --lines")
	}
	return nil
}

// check reads all that can be read twice, so that bad input is refused before
// anything is sent: nothing can be taken back. It returns the number of records,
// or -1 if a pipe leaves that unknown.
func (in *inputs) check() (int64, error) {
	regular := *in
	regular.files = slices.DeleteFunc(slices.Clone(in.files), isPipe)
	regular.lines = slices.DeleteFunc(slices.Clone(in.lines), isPipe)
	var count int64
	if err := regular.each(func([]byte) bool { count++; return true }); err != nil {
		return 0, fmt.Errorf("%w. Nothing was written", err)
	}
	if len(regular.files)+len(regular.lines) < len(in.files)+len(in.lines) {
		return -1, nil
	}
	return count, nil
}

// isPipe reports whether a file is there but can be read only once.
func isPipe(path string) bool {
	info, err := os.Stat(path)
	if path == stdinPath {
		info, err = os.Stdin.Stat()
	}
	return err == nil && !info.Mode().IsRegular() && !info.IsDir()
}

// each passes every record to yield, which must not keep it.
func (in *inputs) each(yield func([]byte) bool) error {
	for i, text := range in.texts {
		if !utf8.ValidString(text) {
			return fmt.Errorf("record %d is not valid UTF-8: use --file for exact bytes", i+1)
		}
		if err := protocols.CheckRecordSize(len(text)); err != nil || !yield([]byte(text)) {
			return err
		}
	}
	for _, path := range in.files {
		if record, err := readRecord(path); err != nil || !yield(record) {
			return err
		}
	}
	for _, path := range in.lines {
		if more, err := in.eachLine(path, yield); !more {
			return err
		}
	}
	return nil
}

func (in *inputs) eachLine(path string, yield func([]byte) bool) (more bool, err error) {
	file, name, closeFile, err := openInput(path)
	if err != nil {
		return false, err
	}
	defer closeFile()
	for line, err := range configs.Lines(file, in.encoding, client.MaxRecordSize) {
		switch {
		case errors.Is(err, configs.ErrNotText):
			return false, fmt.Errorf("%s: %w: name its encoding with --encoding (windows-1252, utf-16le, …), or add its exact bytes with --file", name, err)
		case err != nil:
			return false, fmt.Errorf("%s: %w", name, err)
		case len(line.Text) > 0 && !yield(line.Text):
			return false, nil
		}
	}
	return true, nil
}

// openInput opens a file. Closing standard input puts it back where it was, if it
// can be, so that a redirected file is checked whole like any other.
func openInput(path string) (file *os.File, name string, closeFile func(), err error) {
	if path != stdinPath {
		file, err = os.Open(path)
		return file, path, func() { _ = file.Close() }, err
	}
	start, _ := os.Stdin.Seek(0, io.SeekCurrent)
	return os.Stdin, "standard input", func() { _, _ = os.Stdin.Seek(start, io.SeekStart) }, nil
}

func readRecord(path string) ([]byte, error) {
	file, name, closeFile, err := openInput(path)
	if err != nil {
		return nil, err
	}
	defer closeFile()
	record, err := io.ReadAll(io.LimitReader(file, client.MaxRecordSize+1))
	if len(record) > client.MaxRecordSize {
		return nil, fmt.Errorf("%s is too large for one record: the limit is 1 MiB (%d bytes)", name, client.MaxRecordSize)
	}
	return record, err
}

// write checks the inputs, and streams their records to send, which reports each
// run of them that is done.
func (in *inputs) write(ctx context.Context, label string, send func(records <-chan []byte, bar *progress) error) (err error) {
	if in.total, err = in.check(); err != nil {
		return err
	}
	if err := in.receipts.create(); err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, in.receipts.close()) }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	records, readErr := make(chan []byte, 64), make(chan error, 1)
	go func() {
		defer close(records)
		readErr <- in.each(func(record []byte) bool {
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
	if err := <-readErr; err != nil {
		return fmt.Errorf("%w. Records written before that: %d", err, bar.count)
	}
	return ctx.Err()
}
