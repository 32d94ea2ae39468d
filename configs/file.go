package configs

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"runtime"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/bdso-project/bdso/protocols"
)

// formatVersion is the version of every TOML file that this package knows, unless its type is [versioned].
const formatVersion = 1

// A versioned file type has later versions too.
type versioned interface{ latestVersion() int64 }

// decodeTOML reads a file strictly: a key that it does not know is an error,
// since a misspelt setting that is ignored is worse than none. A file with no
// version is of version 1.
func decodeTOML[T any](text []byte, itemLimit int) (*T, error) {
	if countItems(text) > itemLimit {
		return nil, fmt.Errorf("it has more than %d keys and values", itemLimit)
	}
	screened := screen(text, reflect.TypeFor[T]())
	version, err := strconv.ParseInt(screened.version, 0, 64)
	file := new(T)
	latest := int64(formatVersion)
	if v, isVersioned := any(file).(versioned); isVersioned {
		latest = v.latestVersion()
	}
	switch {
	case err == nil && version > latest:
		return nil, fmt.Errorf("its format version, %d, is newer than this program's, %d: upgrade bdso-peer",
			version, latest)
	case err == nil && version < formatVersion:
		return nil, fmt.Errorf("there is no format version %d", version)
	case screened.problem != nil:
		return nil, screened.problem
	}
	if err := toml.Unmarshal(text, file); err != nil {
		return nil, describeTOML(err)
	}
	return file, nil
}

var firstByte = regexp.MustCompile(`U\+00[C-F][0-9A-F] '.'`)

func describeTOML(err error) error {
	message := protocols.Printable(strings.TrimPrefix(err.Error(), "toml: "))
	// The library names a character by its first byte.
	message = firstByte.ReplaceAllString(message, "that is not ASCII, such as a no-break space,")
	if got, _, mistyped := strings.Cut(message, " into struct field"); mistyped { // The rest is in Go's terms.
		message = "the value has the wrong type (" + strings.TrimPrefix(got, "cannot decode TOML ") + ")"
	}
	if decode, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := decode.Position()
		return fmt.Errorf("line %d: %s", line, message)
	}
	return errors.New(message)
}

func encodeTOML[T any](comment string, file T) []byte {
	text, err := toml.Marshal(file)
	if err != nil {
		panic(err) // The file types hold only strings, numbers and lists of them.
	}
	return append([]byte(comment+"\n"), text...)
}

// loadFile reads a text file and parses it, with the path in any error.
func loadFile[T any](path string, parse func([]byte) (T, error)) (value T, err error) {
	text, err := ReadText(path)
	if err != nil {
		return value, err
	}
	value, err = parse(text)
	if err != nil {
		return value, fmt.Errorf("%s: %w", path, err)
	}
	return value, nil
}

// ReplaceFile writes a file whole or not at all, and syncs it.
func ReplaceFile(path string, data []byte, mode fs.FileMode) error {
	return writeFile(path, mode, os.Rename, writing(data))
}

// CreateFile is like [ReplaceFile], but fails with [fs.ErrExist] if the file
// exists.
func CreateFile(path string, data []byte, mode fs.FileMode) error {
	return CreateStream(path, mode, writing(data))
}

// CreateStream is like [CreateFile] for what write writes.
func CreateStream(path string, mode fs.FileMode, write func(io.Writer) error) error {
	if _, err := os.Lstat(path); err != nil {
		if err := writeFile(path, mode, linkOrRename, write); !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return fmt.Errorf("%s: %w, and is never overwritten", path, fs.ErrExist)
}

// linkOrRename installs a file only if there is none. Some file systems have no links; there a race
// between two writers cannot be ruled out.
func linkOrRename(from, to string) error {
	if err := os.Link(from, to); err == nil || errors.Is(err, fs.ErrExist) {
		return err
	}
	return os.Rename(from, to)
}

func writing(data []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

func writeFile(path string, mode fs.FileMode, install func(from, to string) error, write func(io.Writer) error) error {
	dir := filepath.Dir(path)
	if err := MakeDir(dir); err != nil {
		return err
	}
	temp, err := os.CreateTemp(dir, "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	if err := cmp.Or(write(temp), temp.Chmod(mode), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	if err := install(temp.Name(), path); err != nil {
		return err
	}
	return SyncDir(dir)
}

// MakeDir makes a private directory and its parents, so that they outlast a power cut.
func MakeDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || filepath.Dir(dir) == dir {
		return err
	}
	if err := MakeDir(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(filepath.Dir(dir))
}

// SyncDir makes the changes to a directory's entries outlast a power cut.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // Windows cannot sync a directory, and does not need to.
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
