package store

import (
	"errors"
	"io"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// roomPoll is how often a write tries a full disk again.
const roomPoll = 100 * time.Millisecond

// patientFS makes writes wait while the disk is full. Pebble cannot carry on
// after a failed write, so this is what lets a server recover by itself once
// there is room. A failed sync is never tried again: the system may have dropped
// the data, and a second sync would then succeed without it.
type patientFS struct {
	vfs.FS
	dir string
	// patient is false while the store opens and closes.
	patient atomic.Bool
	waiting atomic.Int32
}

func newPatientFS(fs vfs.FS, dir string) *patientFS { return &patientFS{FS: fs, dir: dir} }

func isFull(err error) bool {
	const windowsDiskFull = syscall.Errno(112)
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) ||
		runtime.GOOS == "windows" && errors.Is(err, windowsDiskFull)
}

func (fs *patientFS) persist(try func() error) error {
	err := try()
	if !isFull(err) || !fs.patient.Load() {
		return err
	}
	if fs.waiting.Add(1) == 1 {
		log.Errorf("the disk that holds %s is full: this server refuses writes until there is room, "+
			"and then carries on", fs.dir)
	}
	for isFull(err) && fs.patient.Load() {
		time.Sleep(roomPoll)
		err = try()
	}
	if fs.waiting.Add(-1) == 0 && err == nil {
		log.Warnf("the disk that holds %s has room again", fs.dir)
	}
	return err
}

func (fs *patientFS) open(try func() (vfs.File, error)) (vfs.File, error) {
	var file vfs.File
	if err := fs.persist(func() (err error) { file, err = try(); return err }); err != nil {
		return nil, err
	}
	return &patientFile{File: file, fs: fs}, nil
}

func (fs *patientFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	// Pebble makes a manifest and the marker that names it with no sync of the directory in between. A power cut could
	// then leave the marker alone.
	if strings.HasPrefix(fs.PathBase(name), "marker.manifest.") {
		if err := syncDir(fs.FS, fs.PathDir(name)); err != nil {
			return nil, err
		}
	}
	return fs.open(func() (vfs.File, error) { return fs.FS.Create(name, category) })
}

func (fs *patientFS) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.open(func() (vfs.File, error) { return fs.FS.ReuseForWrite(from, to, category) })
}

func (fs *patientFS) Rename(from, to string) error {
	return fs.persist(func() error { return fs.FS.Rename(from, to) })
}

// Lock names the file in one way only. Pebble tells by the name that this process holds the lock already; otherwise it
// would open and close the file, and the system drops a process's lock at any close.
func (fs *patientFS) Lock(name string) (io.Closer, error) {
	if absolute, err := filepath.Abs(filepath.Dir(name)); err == nil && fs.isReal() {
		if dir, err := filepath.EvalSymlinks(absolute); err == nil {
			name = filepath.Join(dir, filepath.Base(name))
		}
	}
	return fs.FS.Lock(name)
}

func (fs *patientFS) isReal() bool { return vfs.Root(fs.FS) == vfs.Default }

func (fs *patientFS) Unwrap() vfs.FS { return fs.FS }

type patientFile struct {
	vfs.File
	fs *patientFS
}

func (f *patientFile) Write(p []byte) (written int, err error) {
	err = f.fs.persist(func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}
