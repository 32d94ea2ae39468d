// Package input reads the records that a command is given.
package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"unicode/utf8"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols"
)

// Stdin stands for standard input wherever a file is named.
const Stdin = "-"

// Sources is where records come from, in this order: each text, each digest, each file whole, each line of Lines, and
// each line of JSONL.
type Sources struct {
	Texts, Files, Lines, JSONL []string
	Digests                    []Digested
	// Encoding is that of Lines. If it is empty, that is UTF-8, or what a byte-order mark says.
	Encoding string
	// IntoSet says that a repeated record is kept only once.
	IntoSet bool
	// Warn is told of what may not be as the user meant it.
	Warn func(warning string)
}

// Check reads all that can be read twice, so that bad input is refused before
// anything is sent: nothing can be taken back. It returns the number of records,
// or -1 if a pipe leaves that unknown.
func (in *Sources) Check() (int64, error) {
	if err := in.checkTexts(); err != nil {
		return 0, err
	}
	regular := *in
	regular.IntoSet = false // To look for repeats once is enough.
	regular.Files = slices.DeleteFunc(slices.Clone(in.Files), isPipe)
	regular.Lines = slices.DeleteFunc(slices.Clone(in.Lines), isPipe)
	regular.JSONL = slices.DeleteFunc(slices.Clone(in.JSONL), isPipe)
	var count int64
	if err := regular.Each(func([]byte) bool { count++; return true }); err != nil {
		return 0, fmt.Errorf("%w. Nothing was written", err)
	}
	if regular.FileCount() < in.FileCount() {
		return -1, nil
	}
	return count, nil
}

// FileCount returns how many files records are to be read from.
func (in *Sources) FileCount() int { return len(in.Files) + len(in.Lines) + len(in.JSONL) }

// isPipe reports whether a file is there but can be read only once.
func isPipe(path string) bool {
	info, err := os.Stat(path)
	if path == Stdin {
		info, err = os.Stdin.Stat()
	}
	return err == nil && !info.Mode().IsRegular() && !info.IsDir()
}

// Each passes every record to yield, which must not keep it.
func (in *Sources) Each(yield func([]byte) bool) error {
	for i, text := range in.Texts {
		if !utf8.ValidString(text) {
			return fmt.Errorf("record %d is not valid UTF-8: use --file for exact bytes", i+1)
		}
		if err := protocols.CheckRecordSize(len(text)); err != nil || !yield([]byte(text)) {
			return err
		}
	}
	for _, d := range in.Digests {
		if !yield(d.Record()) {
			return nil
		}
	}
	for _, path := range in.Files {
		if record, err := ReadRecord(path); err != nil || !yield(record) {
			return err
		}
	}
	watch := in.newLineWatch()
	for _, path := range in.Lines {
		more, err := in.eachLine(path, watch, yield)
		if !more {
			return err
		}
	}
	for _, path := range in.JSONL {
		more, err := eachJSONRecord(path, yield)
		if !more {
			return err
		}
	}
	return nil
}

func (in *Sources) eachLine(path string, watch *lineWatch, yield func([]byte) bool) (more bool, err error) {
	file, name, closeFile, err := Open(path)
	if err != nil {
		return false, err
	}
	defer closeFile()
	source := &utf8Watch{Reader: file, isInvalid: isUTF8(in.Encoding)} // It then has nothing to look for.
	defer func() {
		if source.sawUTF8() {
			in.Warn(fmt.Sprintf("%s looks like UTF-8, and read as %s its letters are garbled: "+
				"leave out --encoding", name, in.Encoding))
		}
	}()
	for line, err := range configs.Lines(source, in.Encoding, protocols.MaxRecordSize) {
		switch {
		case errors.Is(err, configs.ErrNotText):
			return false, fmt.Errorf("%s: %w: name its encoding with --encoding (windows-1252, utf-16le, …), "+
				"or add its exact bytes with --file", name, err)
		case err != nil:
			return false, fmt.Errorf("%s: %w", name, err)
		}
		text := bytes.TrimLeft(line.Text, "\ufeff") // Each of several files that were joined brings its mark.
		if len(text) == 0 {
			continue
		}
		watch.look(name, line.Number, text)
		if !yield(text) {
			return false, nil
		}
	}
	return true, nil
}

// Open opens a file. Closing standard input puts it back where it was, if it
// can be, so that a redirected file is checked whole like any other.
func Open(path string) (file *os.File, name string, closeFile func(), err error) {
	if path != Stdin {
		file, err = os.Open(path)
		return file, path, func() { _ = file.Close() }, err
	}
	start, _ := os.Stdin.Seek(0, io.SeekCurrent)
	return os.Stdin, "standard input", func() { _, _ = os.Stdin.Seek(start, io.SeekStart) }, nil
}

// ReadRecord returns the exact bytes of a file, unless they are too many for a record.
func ReadRecord(path string) ([]byte, error) {
	file, name, closeFile, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer closeFile()
	record, err := io.ReadAll(io.LimitReader(file, protocols.MaxRecordSize+1))
	if len(record) > protocols.MaxRecordSize {
		return nil, fmt.Errorf("%s is too large for one record: the limit is 1 MiB (%d bytes); "+
			"--digest takes a file of any size by its hash", name, protocols.MaxRecordSize)
	}
	return record, err
}
