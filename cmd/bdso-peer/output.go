package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
)

// output is standard output. A failed write is remembered, and Flush returns it.
type output struct {
	*bufio.Writer
	json    bool
	scratch bytes.Buffer
	encoder *json.Encoder
}

func newOutput(w *bufio.Writer) *output {
	o := &output{Writer: w}
	o.encoder = json.NewEncoder(&o.scratch)
	o.encoder.SetEscapeHTML(false)
	return o
}

func (o *output) linef(format string, args ...any) { _, _ = fmt.Fprintf(o, format+"\n", args...) }

func (o *output) line(text []byte) error {
	_, _ = o.Write(text)
	return o.WriteByte('\n')
}

// emit prints one result: the value with --json, and otherwise the text.
func emit[T any](o *output, value T, text string) error {
	if o.json {
		return emitJSON(o, value)
	}
	return o.line([]byte(text))
}

func emitJSON[T any](o *output, value T) error {
	o.scratch.Reset()
	if err := o.encoder.Encode(value); err != nil {
		return err
	}
	// The encoder lets DEL and the C1 controls through, and terminals obey those.
	rest := bytes.TrimSuffix(o.scratch.Bytes(), []byte("\n"))
	for i := bytes.IndexFunc(rest, unicode.IsControl); i >= 0; i = bytes.IndexFunc(rest, unicode.IsControl) {
		r, size := utf8.DecodeRune(rest[i:])
		_, _ = fmt.Fprintf(o, `%s\u%04x`, rest[:i], r)
		rest = rest[i+size:]
	}
	return o.line(rest)
}

// emitTable prints a list: JSON Lines with --json, and otherwise aligned columns
// under a header. Cells are separated by tabs.
func emitTable[T any](o *output, header string, values []T, row func(T) string) error {
	table := tabwriter.NewWriter(o, 0, 0, 2, ' ', 0)
	if !o.json && len(values) > 0 {
		_, _ = fmt.Fprintln(table, header)
	}
	for _, value := range values {
		if !o.json {
			_, _ = fmt.Fprintln(table, row(value))
		} else if err := emitJSON(o, value); err != nil {
			return err
		}
	}
	return table.Flush()
}

// show prints a record, an entry or an arrival.
func show[R interface{ JSON() client.RecordJSON }](o *output, value R, r client.Record) error {
	if o.json {
		return emitJSON(o, value.JSON())
	}
	if !r.StoredBy.IsZero() { // These come first, so that no record can pass for them.
		authors := make([]string, len(r.Authors))
		for i, author := range r.Authors {
			authors[i] = author.String()
		}
		_, _ = fmt.Fprintf(o, "%s\t%s\t", protocols.TimeOf(r.StoredBy), strings.Join(authors, ","))
	}
	if isOneLine(r.Data) {
		return o.line(r.Data)
	}
	return o.line([]byte(marker(r)))
}

func (o *output) record(r client.Record) error { return show(o, r, r) }
func (o *output) entry(e client.Entry) error   { return show(o, e, e.Record) }

// marker stands for a record that could move the cursor, or pass for several.
func marker(r client.Record) string { return fmt.Sprintf("<%d bytes: %s>", len(r.Data), r.ID) }

func isOneLine(data []byte) bool {
	for i, b := range data {
		if b >= utf8.RuneSelf {
			rest := data[i:]
			return utf8.Valid(rest) && !bytes.ContainsFunc(rest, func(r rune) bool {
				return r != '\t' && unicode.IsControl(r)
			})
		} else if b < ' ' && b != '\t' || b == 0x7f {
			return false
		}
	}
	return true
}
