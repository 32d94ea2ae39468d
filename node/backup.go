package node

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A backup is this header, then items, then the end: a zero byte and the SHA-256 of all before it.
// An item is its section's byte, then a key and a value, each after its length as a uvarint.
const (
	backupMagic  = "bdso backup "
	backupHeader = backupMagic + "1\n"

	sectionEnd     = 0
	sectionFile    = 1 // A settings file, by its path in the home.
	sectionStore   = 2 // An item of the main store's dump.
	sectionOrdered = 3 // The same for the ordered ledgers' store.

	// maxItem bounds a key or a value.
	maxItem = 64 << 20
)

var backupChore = chore{"/bdso/admin/backup/1.0.0", writeBackup}

// Backup writes a server's data and settings, as of one moment, whether the server is running or
// not. It leaves the private key out.
func Backup(ctx context.Context, c Config, out io.Writer) error { return backupChore.do(ctx, c, out) }

type backupWriter struct {
	*bufio.Writer
	scratch []byte
}

func (w *backupWriter) item(section byte, key, value []byte) bool {
	w.scratch = append(binary.AppendUvarint(append(w.scratch[:0], section), uint64(len(key))), key...)
	_, _ = w.Write(binary.AppendUvarint(w.scratch, uint64(len(value))))
	_, err := w.Write(value)
	return err == nil
}

func writeBackup(d disks, out io.Writer) error {
	sum := sha256.New()
	w := &backupWriter{Writer: bufio.NewWriterSize(io.MultiWriter(out, sum), 64<<10)}
	_, _ = w.WriteString(backupHeader)
	targets, _ := fs.Glob(os.DirFS(string(d.home)), "targets/*.toml")
	for _, name := range append(settingsFiles(d.home), targets...) {
		if data, err := os.ReadFile(d.home.Path(name)); err == nil {
			w.item(sectionFile, []byte(name), data)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	for i, s := range d.stores {
		view := s.View()
		err := replica.CheckLog(view)
		view.Dump(func(key, value []byte) bool { return err == nil && w.item(sectionStore+byte(i), key, value) })
		if view.Close(); cmp.Or(err, view.Err()) != nil {
			return fmt.Errorf("data directory %s %w: %w", d.home.DataPath(), ErrDamaged, cmp.Or(err, view.Err()))
		}
	}
	if err := cmp.Or(w.WriteByte(sectionEnd), w.Flush()); err != nil {
		return err
	}
	_, err := out.Write(sum.Sum(nil))
	return err
}

// settingsFiles starts with the cluster file.
func settingsFiles(home configs.Home) []string {
	return []string{filepath.Base(home.ClusterPath()), filepath.Base(home.NodePath()), filepath.Base(home.AccessPath())}
}

type backupReader struct {
	source *bufio.Reader
	sum    hash.Hash
}

func (r *backupReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	r.sum.Write(p[:n])
	return n, err
}

func (r *backupReader) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r, b[:])
	return b[0], err
}

func (r *backupReader) field() ([]byte, error) {
	size, err := binary.ReadUvarint(r)
	if err != nil || size > maxItem {
		return nil, cmp.Or(err, errors.New("a length is out of range"))
	}
	return readGrowing(r, int(size))
}

// readGrowing reads size bytes. It makes room only as they arrive, since the size may be damaged.
func readGrowing(r io.Reader, size int) ([]byte, error) {
	const firstRoom = 16 << 10
	data := make([]byte, min(size, firstRoom))
	_, err := io.ReadFull(r, data)
	for err == nil && len(data) < size {
		grown := make([]byte, min(size, 4*len(data)))
		copy(grown, data)
		_, err = io.ReadFull(r, grown[len(data):])
		data = grown
	}
	return data, err
}

// readBackup passes on each item. They are good only if it returns nil.
func readBackup(in io.Reader, use func(section byte, key, value []byte) error) error {
	r := &backupReader{bufio.NewReaderSize(in, 64<<10), sha256.New()}
	header := make([]byte, len(backupHeader))
	if _, err := io.ReadFull(r, header); err != nil || string(header[:len(backupMagic)]) != backupMagic {
		return errors.New("that is not a bdso backup")
	} else if string(header) != backupHeader {
		return errors.New("the backup's format is newer than this program's: upgrade bdso-peer")
	}
	damaged := func(cause error) error { return fmt.Errorf("the backup is damaged or cut short: %w", cause) }
	for {
		section, err := r.ReadByte()
		if err == nil && section == sectionEnd {
			if rest, _ := io.ReadAll(io.LimitReader(r.source, sha256.Size+1)); string(rest) != string(r.sum.Sum(nil)) {
				return damaged(errors.New("its checksum does not match"))
			}
			return nil
		}
		key, keyErr := r.field()
		value, valueErr := r.field()
		if err := cmp.Or(err, keyErr, valueErr); err != nil || section > sectionOrdered {
			return damaged(cmp.Or(err, errors.New("it has an unknown section")))
		}
		if err := use(section, key, value); err != nil {
			return err
		}
	}
}
