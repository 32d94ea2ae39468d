package node

import (
	"cmp"
	"context"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/tasks"
	"github.com/bdso-project/bdso/node/store"
)

// stores are a server's. The failure of any stops the tasks that use them.
type stores struct {
	users *tasks.Group
	// ordered is nil if ordered ledgers are off. all has those that are open, the main one first.
	main, ordered *store.Store
	all           []*store.Store
	// over ends when there is nothing more to wait for: the users have ended, or a store has failed, in which
	// case one of them may be stuck inside it for good.
	over context.Context
	end  context.CancelFunc
}

func newStores(users *tasks.Group) *stores {
	over, end := context.WithCancel(context.Background())
	return &stores{users: users, over: over, end: end}
}

func (s *stores) open(home configs.Home, me membership.Membership, disk vfs.FS) (err error) {
	s.main, err = s.openOne(home.DataPath(), me.Owner(), disk)
	if err != nil || !me.Cluster.Ordered() {
		return err
	}
	s.ordered, err = s.openOne(home.OrderedPath(), me.Owner(), disk)
	return err
}

func (s *stores) openOne(dir string, owner store.Owner, disk vfs.FS) (*store.Store, error) {
	opened, err := store.Open(dir, owner, disk)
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
