package store

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bdso-project/bdso/identity"
)

func mustOpen(t *testing.T, dir string, fs vfs.FS) *Store {
	t.Helper()
	s, err := Open(dir, Owner{}, fs)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func sees(s *Store, key string) bool {
	view := s.View()
	defer view.Close()
	_, found := view.Get([]byte(key))
	return found
}

func TestAViewShowsAWriteOnlyOnceItIsSynced(t *testing.T) {
	syncing := make(chan struct{})
	proceed := make(chan struct{})
	var hold atomic.Bool
	s := mustOpen(t, "data", errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileSyncData && hold.Swap(false) {
			close(syncing)
			<-proceed
		}
		return nil
	})))
	defer s.Close()
	s.Set([]byte("k"), []byte("v"))
	if _, found := s.Get([]byte("k")); !found || sees(s, "k") {
		t.Fatal("the writer must see its write at once, and a view must not")
	}
	hold.Store(true)
	committed := make(chan error)
	go func() { committed <- s.Commit() }()
	<-syncing
	if sees(s, "k") {
		t.Error("a view shows a write whose sync has not ended")
	}
	close(proceed)
	if err := <-committed; err != nil || !sees(s, "k") {
		t.Errorf("the write is not there after its commit: %v", err)
	}
}

func TestADirectoryServesOneOwnerAndKnownVersions(t *testing.T) {
	dir := t.TempDir()
	refused := func(owner Owner, want string) {
		t.Helper()
		if _, err := Open(dir, owner, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	s := mustOpen(t, dir, nil)
	refused(Owner{}, "is locked")
	_ = s.Close()
	refused(Owner{Cluster: identity.ClusterID{1}}, "another cluster")
	refused(Owner{Server: identity.PublicKey{1}}, "another server")

	s = mustOpen(t, dir, nil)
	s.Set([]byte(ownerKey), []byte{0, 0, 0, formatVersion + 1})
	if err := errors.Join(s.Commit(), s.Close()); err != nil {
		t.Fatal(err)
	}
	refused(Owner{}, "newer than this program's")
}
