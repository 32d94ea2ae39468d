package admin

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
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

type backupWriter struct {
	*bufio.Writer
	scratch []byte
}

// item reports whether all has gone well so far. The error comes with the flush.
func (w *backupWriter) item(section byte, key, value []byte) bool {
	w.scratch = append(w.scratch[:0], section)
	w.scratch = binary.AppendUvarint(w.scratch, uint64(len(key)))
	w.scratch = append(w.scratch, key...)
	w.scratch = binary.AppendUvarint(w.scratch, uint64(len(value)))
	_, _ = w.Write(w.scratch)
	_, err := w.Write(value)
	return err == nil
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
	_, err := io.ReadFull(r, header)
	if err != nil || string(header[:len(backupMagic)]) != backupMagic {
		return errors.New("that is not a bdso backup")
	}
	if string(header) != backupHeader {
		return errors.New("the backup's format is newer than this program's: upgrade bdso-peer")
	}
	for {
		section, err := r.ReadByte()
		if err == nil && section == sectionEnd {
			return r.checkEnd()
		}
		key, keyErr := r.field()
		value, valueErr := r.field()
		if err := cmp.Or(err, keyErr, valueErr); err != nil {
			return damagedBackup(err)
		}
		if section > sectionOrdered {
			return damagedBackup(errors.New("it has an unknown section"))
		}
		if err := use(section, key, value); err != nil {
			return err
		}
	}
}

// checkEnd demands that the checksum follows, and nothing else.
func (r *backupReader) checkEnd() error {
	rest, _ := io.ReadAll(io.LimitReader(r.source, sha256.Size+1))
	if !bytes.Equal(rest, r.sum.Sum(nil)) {
		return damagedBackup(errors.New("its checksum does not match"))
	}
	return nil
}

func damagedBackup(cause error) error {
	return fmt.Errorf("the backup is damaged or cut short: %w", cause)
}
