package input

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"
)

// A record cannot be taken back. This file has the signs that one is not what its user meant.

// maxRemembered is how many lines are remembered, to notice one that is repeated.
const maxRemembered = 1 << 20

// openCell matches a line that ends inside a quoted cell of CSV.
var openCell = regexp.MustCompile(`^(?:(?:"(?:[^"]|"")*"|[^",;\t]*)[,;\t])*"(?:[^"]|"")*$`)

func isFile(text string) bool {
	info, err := os.Stat(text)
	return err == nil && !info.IsDir()
}

// checkTexts refuses what a shell makes of `--file *.pdf`: one file, and the paths of the others as texts.
func (in *Sources) checkTexts() error {
	for _, text := range in.Texts {
		switch {
		case text == Stdin:
			in.Warn(`the record is the text "-": to read standard input, use --lines - or --file -`)
		case !isFile(text):
		case in.FileCount() > 0:
			return fmt.Errorf("%.200q names a file, but would be written as text: "+
				"--file, --lines and --jsonl take one file each, so repeat the flag. Nothing was written", text)
		default:
			in.Warn(fmt.Sprintf("the record is the text %.200q, and not that file: for its bytes, use --file", text))
			return nil // The same is likely true of all the rest.
		}
	}
	return nil
}

// A lineWatch warns of each kind of doubtful line once.
type lineWatch struct {
	warn func(string)
	// seen is nil unless repeated lines are yet to be warned of.
	seen      map[uint64]struct{}
	seed      maphash.Seed
	hasCutCSV bool
}

func (in *Sources) newLineWatch() *lineWatch {
	w := &lineWatch{warn: in.Warn, seed: maphash.MakeSeed()}
	if in.IntoSet {
		w.seen = map[uint64]struct{}{}
	}
	return w
}

func (w *lineWatch) look(file string, number int, line []byte) {
	if !w.hasCutCSV && bytes.Count(line, []byte(`"`))%2 == 1 && openCell.Match(line) {
		w.hasCutCSV = true
		w.warn(fmt.Sprintf("%s: line %d ends inside a quoted cell: if that is CSV, --lines cuts the row into "+
			"several records", file, number))
	}
	if w.seen == nil {
		return
	}
	hash := maphash.Bytes(w.seed, line)
	if _, isRepeated := w.seen[hash]; isRepeated {
		w.seen = nil
		w.warn(fmt.Sprintf("%s: line %d repeats an earlier one, and a set holds each record once: "+
			"to keep duplicates, use a ledger", file, number))
	} else if len(w.seen) < maxRemembered {
		w.seen[hash] = struct{}{}
	}
}

// A utf8Watch notices that a file which is read in another encoding is UTF-8. Text in any other almost never is by
// chance, once it has a character outside ASCII.
type utf8Watch struct {
	io.Reader
	// partial is the start of a character that the last read cut.
	partial                               []byte
	hasBegun, isMarked, isWide, isInvalid bool
}

func (w *utf8Watch) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if w.isInvalid {
		return n, err
	}
	w.partial = append(w.partial, p[:n]...)
	rest := w.partial
	for len(rest) > 0 && (utf8.FullRune(rest) || err != nil) {
		r, size := utf8.DecodeRune(rest)
		w.isInvalid = w.isInvalid || r == utf8.RuneError && size == 1
		w.isWide = w.isWide || size > 1
		w.isMarked = w.isMarked || !w.hasBegun && r == '\ufeff' // Then it is read as UTF-8 anyway.
		w.hasBegun = true
		rest = rest[size:]
	}
	w.partial = append(w.partial[:0], rest...)
	return n, err
}

func (w *utf8Watch) sawUTF8() bool { return w.isWide && !w.isInvalid && !w.isMarked }

func isUTF8(encoding string) bool {
	name := strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(encoding))
	return name == "" || name == "utf8"
}
