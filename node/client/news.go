package client

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/replica"
)

const (
	// newsPause is the least time between two reports that are taken from one server, so
	// that a liar cannot keep a watcher spinning.
	newsPause = 5 * time.Millisecond
	// resubscribePause is the time between attempts to reach a server.
	resubscribePause = 250 * time.Millisecond
)

// news is what the servers have last pushed about how far they have come.
type news struct {
	client  *Client
	changed chan struct{}

	mu      sync.Mutex
	cuts    []brb.Cut
	heights []uint64
	live    identity.MemberSet
}

// subscribe listens to every server, through restarts, until the context ends.
func (c *Client) subscribe(ctx context.Context) *news {
	n := &news{
		client: c, changed: make(chan struct{}, 1), cuts: make([]brb.Cut, c.committee.N()),
		heights: make([]uint64, c.committee.N()),
	}
	for m := range c.committee.All().Members() {
		c.tasks.Go(func() {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(c.tasks.Context(), cancel)()
			for ; ctx.Err() == nil; sleep(ctx, resubscribePause) {
				n.listen(ctx, m)
			}
		})
	}
	return n
}

func (n *news) listen(ctx context.Context, m identity.Member) {
	c := n.client
	s, err := c.servers.Open(ctx, m, transport.WatchProtocol)
	if err != nil {
		return
	}
	defer s.Abort()
	defer context.AfterFunc(ctx, s.Abort)()
	defer n.update(func() bool { n.live = n.live.Without(m); return false })
	for ; ; sleep(ctx, newsPause) {
		frame, err := s.Receive(transport.MaxReply, transport.SilenceTimeout)
		s.DropIfSilent(err)
		if err != nil {
			return
		}
		_, reply, replyErr := replica.ParseReply(frame)
		progress, progressErr := brb.ParseProgress(c.committee, reply.GetStatus().GetProgress())
		if replyErr != nil || progressErr != nil {
			return
		}
		n.update(func() bool {
			cut := progress.Cut()
			height := reply.GetStatus().GetHeight()
			changed := !n.live.Has(m) || !maps.Equal(cut, n.cuts[m]) || height != n.heights[m]
			n.cuts[m] = cut
			n.heights[m] = height
			n.live = n.live.With(m)
			return changed
		})
	}
}

func (n *news) update(change func() bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if change() {
		select {
		case n.changed <- struct{}{}:
		default:
		}
	}
}

// vouched returns the cut that some correct server has reached, and whether a quorum is
// being heard from.
func (n *news) vouched() (cut brb.Cut, quorum bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return brb.Vouched(n.client.committee, n.cuts), n.live.Len() >= n.client.committee.Quorum()
}

// await returns when some server has news. While too few are being heard from, it returns
// every so often, so that the caller's next read can time out and say which.
func (n *news) await(ctx context.Context) error {
	for {
		select {
		case <-n.changed:
			return nil
		case <-time.After(transport.WatchHeartbeat / 2):
			if _, quorum := n.vouched(); !quorum {
				return nil
			}
		case <-ctx.Done():
			return ctx.Err()
		case <-n.client.tasks.Context().Done():
			return ErrClosed
		}
	}
}
