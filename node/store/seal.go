package store

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bdso-project/bdso/protocols"
)

// A write-ahead log's damaged tail looks just like a write that a crash cut short, and would be dropped
// without a word. So a store that closes cleanly is sealed with the checksums of those and of its
// manifests. Tables have their own, and requests their digests. Opening checks the seal, and removes it.
const (
	sealName   = "SEAL"
	sealHeader = "bdso seal 1\n"
	// LogsDir is a directory in a store for write-ahead logs of its user's, as SmartBFT's were. They are sealed too.
	LogsDir = "logs"
)

var sealed = regexp.MustCompile(`^(MANIFEST|OPTIONS)-\d+$|\.(log|wal)$`)

func (s *Store) computeSeal() (string, error) {
	seal := sealHeader
	for _, sub := range []string{"", LogsDir} {
		names, err := s.disk.List(s.disk.PathJoin(s.dir, sub))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
		for _, name := range slices.Sorted(slices.Values(names)) {
			if sealed.MatchString(name) {
				sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
				if err := s.copyFile(sum, sub, name); err != nil {
					return "", err
				}
				seal += fmt.Sprintf("%08x %s\n", sum.Sum32(), path.Join(sub, name))
			}
		}
	}
	return seal, nil
}

func (s *Store) copyFile(to io.Writer, elem ...string) error {
	file, err := s.disk.Open(s.disk.PathJoin(append([]string{s.dir}, elem...)...))
	if err != nil {
		return err
	}
	_, err = io.Copy(to, file)
	return cmp.Or(err, file.Close())
}

// seal may fail: a store with no seal is as good as one that crashed.
func (s *Store) seal() {
	seal, err := s.computeSeal()
	if err != nil || s.readOnly {
		return
	}
	draft := s.disk.PathJoin(s.dir, sealName+".draft")
	file, err := s.disk.Create(draft, vfs.WriteCategoryUnspecified)
	if err != nil {
		return
	}
	_, err = file.Write([]byte(seal))
	if cmp.Or(err, file.Sync(), file.Close()) == nil {
		_ = s.disk.Rename(draft, s.disk.PathJoin(s.dir, sealName))
	}
}

// unseal checks the seal, if there is one, and removes it for good before anything changes.
func (s *Store) unseal() error {
	var recorded strings.Builder
	err := s.copyFile(&recorded, sealName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	actual, sumErr := s.computeSeal()
	if err := cmp.Or(err, sumErr); err != nil {
		return err
	}
	for line := range strings.Lines(recorded.String()) {
		if !strings.Contains(actual, line) {
			_, name, _ := strings.Cut(strings.TrimSpace(line), " ")
			return fmt.Errorf("data directory %s %w: %s has changed since the server stopped", s.dir, ErrDamaged,
				protocols.Printable(name))
		}
	}
	if s.readOnly {
		return nil
	}
	return cmp.Or(s.disk.Remove(s.disk.PathJoin(s.dir, sealName)), syncDir(s.disk, s.dir))
}
