package store

import (
	"crypto/rand"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// A restore calls StopWaiting, so that a full disk is an error. Here the logs still fit, as they do when Pebble reuses
// their files, and no table does.
func TestAStoreThatWaitsNoMoreFailsWhenNoTableFits(t *testing.T) {
	var isFull atomic.Bool
	s := mustOpen(t, "data", errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if isFull.Load() && op.Kind == errorfs.OpFileWrite && strings.HasSuffix(op.Path, ".sst") {
			return syscall.ENOSPC
		}
		return nil
	})))
	s.StopWaiting()
	isFull.Store(true)
	defer isFull.Store(false)
	ended := make(chan error, 1)
	go func() {
		var err error
		for written := 0; err == nil && written < 8*memTableSize; written += 1 << 20 {
			s.Load([]byte(rand.Text()), make([]byte, 1<<20))
			err = s.Commit()
		}
		ended <- err
	}()
	select {
	case err := <-ended:
		if err == nil {
			t.Error("every commit succeeded")
		}
	case <-s.Failed():
	case <-time.After(20 * time.Second):
		t.Errorf("a commit neither ends nor fails; stalled: %t", s.Stalled())
	}
}
