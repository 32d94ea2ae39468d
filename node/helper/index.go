package helper

import (
	"errors"
	"fmt"
	"os"

	"github.com/gofrs/flock"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/store"
)

// maxUnsaved is how many bytes of writes wait in memory, and writeCost what each takes besides its own.
const (
	maxUnsaved = 1 << 20
	writeCost  = 64
)

// An index is the store in which a helper's rules keep their notes. It is made afresh at each start.
type index struct {
	*store.Store
	dir string
	// lock is nil for a temporary directory.
	lock    *flock.Flock
	unsaved int
}

// openIndex makes an index in the home. If that is read-only, or another helper there watches the same
// set, a temporary directory serves.
func openIndex(home configs.Home, set string, owner store.Owner) (*index, error) {
	// The affixes keep names such as "con" and "a." usable on Windows.
	x := &index{dir: home.Path("helper", "s-"+set+"-d")}
	err := x.claim(home)
	if err != nil {
		log.Infof("the index goes in a temporary directory: %v", err)
		x.dir, err = os.MkdirTemp("", "bdso-helper-")
	}
	if err == nil {
		x.Store, err = store.Open(x.dir, owner, nil)
	}
	if err != nil {
		x.remove()
		return nil, fmt.Errorf("cannot make the helper's index: %w", err)
	}
	return x, nil
}

// claim locks the directory, and clears it of what a helper that was killed has left.
func (x *index) claim(home configs.Home) error {
	if err := configs.MakeDir(home.Path("helper")); err != nil {
		return err
	}
	lock := flock.New(x.dir + ".lock")
	locked, err := lock.TryLock()
	if !locked {
		return errors.Join(fmt.Errorf("cannot lock %s", x.dir), err)
	}
	x.lock = lock
	return os.RemoveAll(x.dir)
}

func (x *index) Set(key, value []byte) {
	x.unsaved += len(key) + len(value) + writeCost
	x.Store.Set(key, value)
}

func (x *index) Append(key, more []byte) {
	x.unsaved += len(key) + len(more) + writeCost
	x.Store.Append(key, more)
}

// spill moves writes to the disk, if enough have gathered. After an error the index must only be closed.
func (x *index) spill() error {
	if x.unsaved < maxUnsaved || x.Err() != nil {
		return x.Err()
	}
	x.unsaved = 0
	committed := make(chan error, 1)
	go func() { committed <- x.Commit() }() // On some failures it never returns.
	select {
	case err := <-committed:
		return err
	case <-x.Failed():
		return x.Failure()
	}
}

func (x *index) close() {
	_ = x.Close() // Nothing in it is needed again.
	x.remove()
}

func (x *index) remove() {
	_ = os.RemoveAll(x.dir)
	if x.lock != nil {
		_ = x.lock.Close()
	}
}
