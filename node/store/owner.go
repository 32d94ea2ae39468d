package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bdso-project/bdso/identity"
)

const (
	// formatVersion is the version of the keys and values in a data directory.
	formatVersion = 3
	// oldestVersion is the first that can be read. Version 3 adds keys and fields, and moves the index out of Pebble.
	// An earlier program would serve without them, so it must refuse a store from the commit that moves the index.
	oldestVersion = 2
)

// ownerKey holds the format version (4 bytes, big-endian), the cluster ID and the
// server's public key.
const ownerKey = "\x00owner"

// An Owner is the one server, in the one cluster, that a data directory serves.
type Owner struct {
	Cluster identity.ClusterID
	Server  identity.PublicKey
}

// claim checks the mark of an old store, and marks one that is to be written as the owner's, in
// today's format, with the next commit. Its errors complete a sentence that starts with the directory.
func (s *Store) claim(owner Owner) error {
	mark, found := s.Get([]byte(ownerKey))
	if Unreadable(s.Err()) {
		return fmt.Errorf("cannot be opened: %w", s.Err())
	}
	if found || s.readOnly || s.Err() != nil {
		if err := owner.check(mark); err != nil {
			return err
		}
	}
	if !s.readOnly && !bytes.Equal(mark, owner.mark()) {
		s.PassTo(owner)
	}
	return nil
}

// renewed returns an owner's mark with today's version, if it has an older one that can be read.
func renewed(mark []byte) []byte {
	if len(mark) < 4 || binary.BigEndian.Uint32(mark) < oldestVersion {
		return mark
	}
	version := max(binary.BigEndian.Uint32(mark), formatVersion)
	return append(binary.BigEndian.AppendUint32(nil, version), mark[4:]...)
}

func (o Owner) check(mark []byte) error {
	const versionSize, clusterEnd = 4, 4 + len(identity.ClusterID{})
	if len(mark) >= versionSize {
		if version := binary.BigEndian.Uint32(mark); version > formatVersion {
			return fmt.Errorf("has format version %d, which is newer than this program's, %d: upgrade bdso-peer",
				version, formatVersion)
		} else if version < oldestVersion {
			return fmt.Errorf("has format version %d, which this program cannot read", version)
		}
	}
	if len(mark) != clusterEnd+len(o.Server) {
		return fmt.Errorf("%w: its owner's mark cannot be read", ErrDamaged)
	}
	if cluster := identity.ClusterID(mark[versionSize:]); cluster != o.Cluster {
		return fmt.Errorf("belongs to another cluster, %s, and cluster.toml describes %s", cluster, o.Cluster)
	}
	if server := identity.PublicKey(mark[clusterEnd:]); server != o.Server {
		return &OwnerError{Owner: server, key: o.Server}
	}
	return nil
}

// An OwnerError marks a data directory of another server of the same cluster.
type OwnerError struct {
	Owner identity.PublicKey
	key   identity.PublicKey
}

func (e *OwnerError) Error() string {
	return fmt.Sprintf("belongs to another server, %s, and identity.key is %s", e.Owner, e.key)
}

// PassTo marks the store as another's, with the next commit.
func (s *Store) PassTo(owner Owner) { s.Set([]byte(ownerKey), owner.mark()) }

func (o Owner) mark() []byte {
	return slices.Concat(binary.BigEndian.AppendUint32(nil, formatVersion), o.Cluster[:], o.Server[:])
}

// makeDir makes the data directory so that it outlasts a power cut.
func makeDir(disk vfs.FS, dir string) error {
	if err := disk.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return syncDir(disk, disk.PathDir(dir))
}

func syncDir(disk vfs.FS, dir string) error {
	d, err := disk.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

func describeLock(dir string, err error) error {
	if _, ofFile := errors.AsType[*fs.PathError](err); ofFile { // It could not even be opened.
		return fmt.Errorf("cannot use data directory %s: %w", dir, err)
	}
	return fmt.Errorf("data directory %s %w: another server is using it", dir, ErrLocked)
}
