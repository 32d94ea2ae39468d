package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols/replica"
)

// stores are a server's. The failure of any stops the tasks that use them.
type stores struct {
	users *tasks.Group
	// ordered is nil if ordered ledgers are off. all has those that are open, the main one first.
	main, ordered *store.Store
	all           []*store.Store
	// isShelved says that ordered ledgers are off, though the disk has some.
	isShelved bool
	// over ends when there is nothing more to wait for: the users have ended, or a store has failed, in which
	// case one of them may be stuck inside it for good.
	over context.Context
	end  context.CancelFunc
}

func newStores(users *tasks.Group) *stores {
	over, end := context.WithCancel(context.Background())
	return &stores{users: users, over: over, end: end}
}

// open opens the stores. The plan is nil unless the server is yet to become a member.
func (s *stores) open(c Config, me membership.Membership, plan *configs.Plan) (err error) {
	if err := finishSettingAside(c.disk(), c.Home.DataPath()); err != nil {
		return err
	}
	s.main, err = s.keep(openOrInherit(c.Home.DataPath(), me, plan, c.Hooks.Disk))
	switch {
	case err != nil:
	case me.Cluster.Ordered():
		s.ordered, err = s.keep(openOrInherit(c.Home.OrderedPath(), me, plan, c.Hooks.Disk))
	case exists(c.disk(), c.Home.OrderedPath()):
		s.isShelved = !hasOrderedNothing(c.Home.OrderedPath(), me, plan)
	}
	return err
}

func (c Config) disk() vfs.FS { return cmp.Or(c.Hooks.Disk, vfs.Default) }

func hasOrderedNothing(dir string, me membership.Membership, plan *configs.Plan) bool {
	opened, err := me.OpenReadOnly(dir, plan)
	if err != nil {
		return false
	}
	defer opened.Close()
	view := opened.View()
	defer view.Close()
	return replica.HasOrderedNothing(view)
}

// openOrInherit also opens a store that the server had under a key that it has changed from.
func openOrInherit(dir string, me membership.Membership, plan *configs.Plan, disk vfs.FS) (*store.Store, error) {
	opened, err := store.Open(dir, me.Owner(), disk)
	other, isOthers := errors.AsType[*store.OwnerError](err)
	switch {
	case !isOthers:
		return opened, err
	case me.Inherits(other.Owner, plan):
	case !me.Committee().WasMember(other.Owner) && plan == nil: // What this key has signed may be gone from it.
		return nil, fmt.Errorf("%w. That key is no member's. If the directory passed to it with a plan that is "+
			"given up, move the directory away, and this server catches up", err)
	default:
		return nil, err
	}
	opened, err = store.Open(dir, store.Owner{Cluster: me.Cluster.ID(), Server: other.Owner}, disk)
	if err == nil {
		opened.PassTo(me.Owner())
	}
	return opened, err
}

// keep has a store watched, and closed with the rest.
func (s *stores) keep(opened *store.Store, err error) (*store.Store, error) {
	if err != nil {
		return nil, err
	}
	s.all = append(s.all, opened)
	go func() {
		select {
		case <-opened.Failed():
			s.users.Stop(opened.Failure())
			s.end()
		case <-s.over.Done():
		}
	}()
	return opened, nil
}

// stopWaiting makes writes fail that are waiting for room on the disk.
func (s *stores) stopWaiting() {
	for _, opened := range s.all {
		opened.StopWaiting()
	}
}

// close waits for the users, which have been stopped, and then closes the stores. It returns the first failure.
func (s *stores) close() error {
	defer s.end()
	unused := make(chan struct{})
	go func() {
		s.users.Wait()
		close(unused)
	}()
	var closeErr, failure error
	select {
	case <-unused:
		for _, opened := range s.all {
			closeErr = cmp.Or(closeErr, opened.Close())
		}
	case <-s.over.Done():
	}
	for _, opened := range s.all {
		failure = cmp.Or(failure, opened.Failure())
	}
	return cmp.Or(failure, closeErr)
}
