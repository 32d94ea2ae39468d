// Package admin backs up, restores, checks and exports a server's stores.
//
// One process holds a data directory. So while the server runs, it does each such job itself, for whoever holds
// its key.
package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/store"
)

// A job reads a server's stores and writes a result.
type job struct {
	protocol protocol.ID
	run      func(ctx context.Context, d Disks, argument string, out io.Writer) error
	// If it has an argument, that is the first frame.
	hasArgument bool
	argument    string
}

// Disks are a server's open stores.
type Disks struct {
	Me   membership.Membership
	Home configs.Home
	// Stores has the main one, and then the ordered ledgers' if there is one.
	Stores []*store.Store
}

// A Server is one that may or may not be running.
type Server struct {
	Home configs.Home
	// Settings is asked where the server listens, if it is running.
	Settings func() (configs.Node, error)
}

// do runs a job on a server's stores: here if the server is stopped, and otherwise by asking it.
func (s Server) do(ctx context.Context, j job, out io.Writer) error {
	me, err := membership.Load(s.Home)
	if err != nil && (!errors.Is(err, membership.ErrNotMember) || isAbsent(s.Home.DataPath())) { // It may be learning.
		return err
	}
	if _, err := os.Stat(s.Home.DataPath()); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s has no data directory: its server has never run", s.Home)
	}
	if err := CheckRestored(s.Home); err != nil {
		return err
	}
	result, sink := io.Pipe()
	defer context.AfterFunc(ctx, func() { _ = sink.CloseWithError(ctx.Err()) })()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = sink.CloseWithError(s.run(ctx, me, j, sink))
	}()
	_, err = io.Copy(out, result)
	_ = result.Close()
	select {
	case <-ended: // It has released the stores.
	case <-ctx.Done(): // The job ends at its next read, which a stalled disk may put off.
	}
	return err
}

func (s Server) run(ctx context.Context, me membership.Membership, j job, out io.Writer) error {
	d := Disks{Me: me, Home: s.Home}
	for _, dir := range []string{s.Home.DataPath(), s.Home.OrderedPath()} {
		if isAbsent(dir) {
			continue
		}
		if _, err := os.Stat(dir); err != nil {
			return err
		}
		opened, err := me.OpenReadOnly(dir, nil)
		if errors.Is(err, store.ErrLocked) {
			return s.ask(ctx, me, j, out)
		}
		if err != nil {
			return err
		}
		defer opened.Close()
		d.Stores = append(d.Stores, opened)
	}
	return j.runOn(ctx, d, out)
}

// runOn takes no failure for damage once the context has ended.
func (j job) runOn(ctx context.Context, d Disks, out io.Writer) error {
	err := j.run(ctx, d, j.argument, out)
	return cmp.Or(ctx.Err(), err)
}

func (d Disks) damaged(cause error) error {
	if store.Unreadable(cause) {
		return fmt.Errorf("cannot read data directory %s: %w", d.Home.DataPath(), cause)
	}
	return fmt.Errorf("data directory %s %w: %w", d.Home.DataPath(), store.ErrDamaged, cause)
}
