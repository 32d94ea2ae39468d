package admin

import (
	"cmp"
	"context"

	"github.com/bdso-project/bdso/node/store"
)

// A view fails once its context has ended. A server waits for its jobs before it starts afresh in the next epoch, and
// writes wait for that.
type view struct {
	*store.View
	stopped func() error
}

func viewOf(ctx context.Context, s *store.Store) view { return view{s.View(), ctx.Err} }

func (v view) Get(key []byte) (value []byte, found bool) {
	if v.stopped() != nil {
		return nil, false
	}
	return v.View.Get(key)
}

func (v view) Scan(from, to []byte, visit func(key, value []byte) bool) {
	v.View.Scan(from, to, func(key, value []byte) bool { return v.stopped() == nil && visit(key, value) })
}

func (v view) ReadLog(into []byte, offset uint64) bool {
	return v.stopped() == nil && v.View.ReadLog(into, offset)
}

func (v view) Err() error { return cmp.Or(v.stopped(), v.View.Err()) }
