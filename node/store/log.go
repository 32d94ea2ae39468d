package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// The log is a plain file, so that Pebble neither compacts its bytes nor reads a block for a few
// of them. A file of its own needs a sync of its own, so small appends are first committed to
// Pebble, as pieces, and go to the file once there are enough.
const (
	logName = "REQUESTS"
	// filedKey holds how many bytes of the file count; a crash may have left more. With an offset
	// after it, it holds the piece that starts there.
	filedKey = "\x00log"
	// maxTail is the most bytes that wait to go to the file.
	maxTail = 128 << 10
)

func pieceKey(offset uint64) []byte { return binary.BigEndian.AppendUint64([]byte(filedKey), offset) }

// A logState is the log at one moment. Later appends leave a copy of it as it was.
type logState struct {
	file vfs.File
	// The first filed bytes are in the file, and tail is the rest.
	filed uint64
	tail  []byte
}

// LogSize is part of [protocols.Reader].
func (r *reader) LogSize() uint64 { return r.log.filed + uint64(len(r.log.tail)) }

// ReadLog is part of [protocols.Reader].
func (r *reader) ReadLog(into []byte, offset uint64) bool {
	if offset > r.LogSize() || uint64(len(into)) > r.LogSize()-offset {
		return false
	}
	if offset < r.log.filed {
		inFile := into[:min(uint64(len(into)), r.log.filed-offset)]
		if n, err := r.log.file.ReadAt(inFile, int64(offset)); n < len(inFile) {
			r.note(fmt.Errorf("cannot read %s: %w", logName, err))
			return false
		}
		into = into[len(inFile):]
		offset = r.log.filed
	}
	copy(into, r.log.tail[offset-r.log.filed:])
	return true
}

// logSaving is how much of the log is durable, and where.
type logSaving struct {
	// synced is the value of filedKey, and committed the size of the log at the last commit.
	synced, committed uint64
	pieces            []uint64
}

// AppendLog is part of [protocols.Writer].
func (s *Store) AppendLog(data []byte) {
	if len(s.log.tail)+len(data) > maxTail {
		s.fileTail()
	}
	if len(data) > maxTail {
		s.file(data)
		return
	}
	if s.log.tail == nil {
		s.log.tail = make([]byte, 0, maxTail)
	}
	s.log.tail = append(s.log.tail, data...)
}

func (s *Store) fileTail() {
	if len(s.log.tail) > 0 {
		s.file(s.log.tail)
		s.log.tail = nil // Views still read the old one.
	}
}

func (s *Store) file(data []byte) {
	s.note(s.disk.persist(func() error {
		_, err := s.log.file.WriteAt(data, int64(s.log.filed))
		return err
	}))
	s.log.filed += uint64(len(data))
}

// saveLog makes the new appends durable with the batch that is about to be committed.
func (s *Store) saveLog() {
	saving := &s.saving
	switch {
	case s.log.filed > saving.synced:
		s.fileTail()
		if s.Err() == nil {
			s.note(s.log.file.SyncData())
		}
		s.Set([]byte(filedKey), binary.BigEndian.AppendUint64(nil, s.log.filed))
		for _, offset := range saving.pieces {
			s.Delete(pieceKey(offset))
		}
		saving.synced = s.log.filed
		saving.pieces = saving.pieces[:0]
	case s.LogSize() > saving.committed:
		s.Set(pieceKey(saving.committed), s.log.tail[saving.committed-s.log.filed:])
		saving.pieces = append(saving.pieces, saving.committed)
	}
	saving.committed = s.LogSize()
}

// openLog's errors complete a sentence that starts with the directory.
func (s *Store) openLog() error {
	whole := true
	s.Scan([]byte(filedKey), pieceKey(1<<64-1), func(key, value []byte) bool {
		if len(key) == len(filedKey) && len(value) == 8 {
			s.log.filed = binary.BigEndian.Uint64(value)
			return true
		}
		whole = bytes.Equal(key, pieceKey(s.LogSize()))
		if whole {
			s.saving.pieces = append(s.saving.pieces, s.LogSize())
			s.log.tail = append(s.log.tail, value...)
		}
		return whole
	})
	s.saving.synced = s.log.filed
	s.saving.committed = s.LogSize()
	size, err := s.openLogFile()
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("cannot be opened: %w", err)
	case Unreadable(s.Err()):
		return fmt.Errorf("cannot be opened: %w", s.Err())
	case s.Err() != nil || !whole || size < s.log.filed:
		return fmt.Errorf("%w: %w", ErrDamaged, cmp.Or(s.Err(), errors.New("part of "+logName+" is missing")))
	}
	return nil
}

func (s *Store) openLogFile() (size uint64, err error) {
	path := s.disk.PathJoin(s.dir, logName)
	var file vfs.File
	if s.readOnly {
		file, err = s.disk.Open(path)
	} else {
		file, err = s.disk.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
	}
	if err != nil {
		return 0, err
	}
	if !s.readOnly {
		defer func() { err = cmp.Or(err, syncDir(s.disk, s.dir)) }() // The file may be new.
	}
	s.log.file = file
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	return uint64(info.Size()), nil
}
