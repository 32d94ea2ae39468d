package node

import (
	"cmp"
	"context"
	"errors"
	"runtime/debug"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/node/internal/transport"
)

// enter counts the calling goroutine among those that Close waits for, unless the
// server is stopping.
func (n *Node) enter() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ctx.Err() != nil {
		return false
	}
	n.wg.Add(1)
	return true
}

func (n *Node) spawn(run func()) {
	if n.enter() {
		go func() {
			defer n.wg.Done()
			run()
		}()
	}
}

// handle serves a protocol. Whatever a handler does, its stream ends with it.
func (n *Node) handle(id protocol.ID, serve func(*transport.Stream)) {
	n.host.SetStreamHandler(id, func(raw network.Stream) {
		s := transport.Frame(raw)
		defer s.Abort()
		if !n.enter() {
			return
		}
		defer n.wg.Done()
		defer func() {
			if p := recover(); p != nil {
				log.Errorf("a bug in the handler of %s: %v\n%s", id, p, debug.Stack())
			}
		}()
		serve(s)
	})
}

func (n *Node) shutDown() error {
	n.mu.Lock()
	n.stop(nil)
	n.mu.Unlock()
	defer n.stopWaiting()
	var errs []error
	for _, s := range n.stores {
		s.StopWaiting()
	}
	if n.http != nil {
		errs = append(errs, n.http.Close())
	}
	if n.host != nil {
		errs = append(errs, n.host.Close())
	}
	stopped := make(chan struct{})
	go func() {
		n.wg.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
		for _, s := range n.stores {
			errs = append(errs, s.Close())
		}
	case <-n.closed.Done():
	}
	if cause := context.Cause(n.ctx); !errors.Is(cause, context.Canceled) {
		return cause
	}
	for _, s := range n.stores {
		errs = append([]error{s.Failure()}, errs...)
	}
	return cmp.Or(errs...)
}
