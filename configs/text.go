package configs

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/transform"
)

// maxTextFile is the largest settings file that is read, in bytes.
const maxTextFile = 32 << 20

// ErrNotText marks a line that is not valid in its encoding, or that has a NUL.
var ErrNotText = errors.New("not valid text")

// A Line is one line of text as UTF-8, without its line end.
type Line struct {
	Number int
	// Text is valid only until the next line is read.
	Text []byte
}

// Lines reads text however it was saved: with or without a byte-order mark, in
// UTF-8 or (given the mark) UTF-16, with LF, CRLF or CR line ends, and with or
// without a last one. Any other encoding must be named, as it cannot be told for
// certain. A line over maxLine bytes is an error.
func Lines(r io.Reader, encoding string, maxLine int) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		source, err := decode(r, encoding)
		if err != nil {
			yield(Line{}, err)
			return
		}
		scanner := bufio.NewScanner(source.reader)
		scanner.Buffer(make([]byte, 64<<10), maxLine+2)
		scanner.Split(lineSplitter())
		number := 1
		for ; scanner.Scan() && len(scanner.Bytes()) <= maxLine; number++ {
			text := scanner.Bytes()
			if !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 ||
				source.lossy && bytes.ContainsRune(text, utf8.RuneError) {
				yield(Line{}, fmt.Errorf("line %d is %w in %s", number, ErrNotText, source.name))
				return
			}
			if !yield(Line{number, text}, nil) {
				return
			}
		}
		if err := scanner.Err(); errors.Is(err, bufio.ErrTooLong) || err == nil && len(scanner.Bytes()) > maxLine {
			yield(Line{}, fmt.Errorf("line %d is too large: the limit is %d MiB (%d bytes)", number, maxLine>>20,
				maxLine))
		} else if err != nil {
			yield(Line{}, err)
		}
	}
}

// lineSplitter ends a line at a CR without waiting to see whether an LF follows,
// so that a line from a pipe is never held back.
func lineSplitter() bufio.SplitFunc {
	afterCR := false
	return func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && len(data) > 0 && data[0] == '\n' {
			start = 1
		}
		if n := lineEnd(data[start:]); n >= 0 {
			afterCR = data[start+n] == '\r'
			return start + n + 1, data[start : start+n], nil
		}
		if atEOF && len(data) > start {
			return len(data), data[start:], nil
		}
		return 0, nil, nil
	}
}

func lineEnd(data []byte) int {
	const stride = 1024 // Keeps a file with only one kind of line end linear.
	for offset := 0; offset < len(data); offset += stride {
		part := data[offset:min(offset+stride, len(data))]
		lf := bytes.IndexByte(part, '\n')
		if lf >= 0 {
			part = part[:lf]
		}
		if cr := bytes.IndexByte(part, '\r'); cr >= 0 {
			return offset + cr
		} else if lf >= 0 {
			return offset + lf
		}
	}
	return -1
}

type decoded struct {
	reader io.Reader
	name   string
	// lossy says that the decoder turns bad input into U+FFFD.
	lossy bool
}

func decode(r io.Reader, name string) (decoded, error) {
	buffered := bufio.NewReader(r)
	asUTF16 := func(order binary.ByteOrder) decoded {
		return decoded{reader: transform.NewReader(buffered, strictUTF16{order: order}), name: "UTF-16"}
	}
	plain := strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(name))
	if first, _ := buffered.Peek(1); len(first) == 1 && first[0] >= 0xef {
		switch {
		case skipPrefix(buffered, "\xff\xfe"):
			return asUTF16(binary.LittleEndian), nil
		case skipPrefix(buffered, "\xfe\xff"):
			return asUTF16(binary.BigEndian), nil
		case skipPrefix(buffered, "\xef\xbb\xbf"):
			plain = "utf8"
		}
	}
	switch plain {
	case "", "utf8":
		return decoded{reader: buffered, name: "UTF-8"}, nil
	case "utf16le":
		return asUTF16(binary.LittleEndian), nil
	case "utf16be":
		return asUTF16(binary.BigEndian), nil
	case "utf16":
		return decoded{}, errors.New("the text has no byte-order mark, so name its encoding as utf-16le or utf-16be")
	}
	for _, alias := range []string{name, plain, strings.Replace(plain, "cp", "windows-", 1)} {
		if encoding, _ := ianaindex.IANA.Encoding(alias); encoding != nil {
			return decoded{reader: encoding.NewDecoder().Reader(buffered), name: name, lossy: true}, nil
		}
	}
	return decoded{}, fmt.Errorf("unknown encoding %.40q: use an IANA name such as windows-1252, latin1, "+
		"shift_jis or utf-16le", name)
}

func skipPrefix(r *bufio.Reader, prefix string) bool {
	if head, _ := r.Peek(len(prefix)); string(head) != prefix {
		return false
	}
	_, _ = r.Discard(len(prefix))
	return true
}

// strictUTF16 decodes UTF-16. Where the library's decoder would put U+FFFD, which
// text may also really contain, it puts a byte that is not UTF-8.
type strictUTF16 struct {
	transform.NopResetter
	order binary.ByteOrder
}

func (d strictUTF16) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		rest := src[read:]
		r := rune(-1)
		size := min(len(rest), 2)
		if size == 2 {
			r = rune(d.order.Uint16(rest))
		}
		if !atEOF && (size < 2 || utf16.IsSurrogate(r) && len(rest) < 4) {
			return written, read, transform.ErrShortSrc
		}
		if utf16.IsSurrogate(r) && len(rest) >= 4 {
			if pair := utf16.DecodeRune(r, rune(d.order.Uint16(rest[2:]))); pair != utf8.RuneError {
				r = pair
				size = 4
			}
		}
		if len(dst)-written < utf8.UTFMax {
			return written, read, transform.ErrShortDst
		}
		read += size
		if utf8.ValidRune(r) {
			written += utf8.EncodeRune(dst[written:], r)
		} else {
			dst[written] = 0xff
			written++
		}
	}
	return written, read, nil
}

// ReadText reads a small text file as [Lines] does, and returns it as UTF-8 with
// LF line ends.
func ReadText(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var text []byte
	for line, err := range Lines(file, "", maxTextFile) {
		if errors.Is(err, ErrNotText) {
			return nil, fmt.Errorf("%s: %w; save the file as UTF-8", path, err)
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		text = append(append(text, line.Text...), '\n')
		if len(text) > maxTextFile {
			return nil, fmt.Errorf("%s is larger than %d MiB", path, maxTextFile>>20)
		}
	}
	return slices.Clip(text), nil
}

// TextReader is like [ReadText] for text of any length. The caller must close it.
func TextReader(r io.Reader) io.ReadCloser {
	out, in := io.Pipe()
	go func() {
		buffered := bufio.NewWriter(in)
		for line, err := range Lines(r, "", maxTextFile) {
			_, _ = buffered.Write(line.Text)
			if err != nil || buffered.WriteByte('\n') != nil {
				_ = in.CloseWithError(err)
				return
			}
		}
		_ = in.CloseWithError(buffered.Flush())
	}()
	return out
}
