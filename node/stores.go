package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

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
	// isShelved says that ordered ledgers are off, though their store is there.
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
	s.main, err = s.keep(openOrInherit(c.Home.DataPath(), me, plan, c.Hooks.Disk))
	if err != nil || !me.Cluster.Ordered() {
		_, statErr := cmp.Or(c.Hooks.Disk, vfs.Default).Stat(c.Home.OrderedPath())
		s.isShelved = statErr == nil
		return err
	}
	s.ordered, err = s.keep(openOrInherit(c.Home.OrderedPath(), me, plan, c.Hooks.Disk))
	return err
}

// openOrInherit also opens a store that the server had under a key that it has changed from.
func openOrInherit(dir string, me membership.Membership, plan *configs.Plan, disk vfs.FS) (*store.Store, error) {
	opened, err := store.Open(dir, me.Owner(), disk)
	other, isOthers := errors.AsType[*store.OwnerError](err)
	if !isOthers {
		return opened, err
	}
	_, stays := me.Committee().Member(other.Owner)
	if plan != nil {
		_, stays = plan.Find(other.Owner)
	}
	before, _ := me.Cluster.Find(other.Owner)
	hasOnlyLearned := !me.Committee().WasMember(other.Owner)
	switch {
	case hasOnlyLearned && plan == nil: // What this key has signed may be gone from it.
		return nil, fmt.Errorf("%w. That key is no member's. If the directory passed to it with a plan that is "+
			"given up, move the directory away, and this server catches up", err)
	case stays || !hasOnlyLearned && before.Name != me.Name():
		return nil, err
	}
	opened, err = store.Open(dir, store.Owner{Cluster: me.Cluster.ID(), Server: other.Owner}, disk)
	if err == nil {
		opened.PassTo(me.Owner())
	}
	return opened, err
}

// setAside moves the data of a server that holds more than a change of members has kept, so that it learns afresh.
func setAside(c Config, me membership.Membership) error {
	aside := fmt.Sprintf("%s.void-%d", c.Home.DataPath(), time.Now().Unix())
	log.Warnf("%s: %v. It moves its data to %s, and learns afresh", me.Name(), replica.ErrHoldsMore, aside)
	if err := cmp.Or(c.Hooks.Disk, vfs.Default).Rename(c.Home.DataPath(), aside); err != nil {
		return err
	}
	return configs.SyncDir(c.Home.Path())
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
