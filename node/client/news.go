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

// A newsroom lets all of a client's watches share one stream from each server.
type newsroom struct {
	mu sync.Mutex
	// news is nil while there are no subscribers.
	news        *news
	subscribers int
}

// news is what the servers have last pushed about how far they have come.
type news struct {
	view *view
	stop context.CancelFunc

	mu      sync.Mutex
	cuts    []brb.Cut
	heights []uint64
	live    identity.MemberSet
	// changed is closed, and replaced, at each change.
	changed chan struct{}
}

// A subscription is one watch's share of the news. It is for one goroutine.
type subscription struct {
	*news
	// next is closed by the first change that the watch has not been woken for.
	next <-chan struct{}
}

// subscribe listens to every server, through restarts, until the subscription is closed.
func (v *view) subscribe() *subscription {
	room := &v.newsroom
	room.mu.Lock()
	defer room.mu.Unlock()
	if room.news == nil {
		room.news = v.startNews()
	}
	room.subscribers++
	return &subscription{news: room.news, next: room.news.nextChange()}
}

func (s *subscription) close() {
	room := &s.view.newsroom
	room.mu.Lock()
	defer room.mu.Unlock()
	room.subscribers--
	if room.subscribers == 0 {
		room.news.stop()
		room.news = nil
	}
}

func (v *view) startNews() *news {
	ctx, stop := context.WithCancel(v.tasks.Context())
	n := &news{
		view:    v,
		stop:    stop,
		cuts:    make([]brb.Cut, v.committee.N()),
		heights: make([]uint64, v.committee.N()),
		changed: make(chan struct{}),
	}
	for m := range v.committee.All().Members() {
		v.tasks.Go(func() {
			for ; ctx.Err() == nil; sleep(ctx, resubscribePause) {
				n.listen(ctx, m)
			}
		})
	}
	return n
}

func (n *news) nextChange() <-chan struct{} {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.changed
}

func (n *news) listen(ctx context.Context, m identity.Member) {
	v := n.view
	s, err := v.servers.Open(ctx, m, transport.WatchProtocol)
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
		progress, progressErr := brb.ParseProgress(v.committee, reply.GetStatus().GetProgress())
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
		close(n.changed)
		n.changed = make(chan struct{})
	}
}

// vouched returns the cut that some correct server has reached, and whether a quorum is
// being heard from.
func (n *news) vouched() (cut brb.Cut, quorum bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return brb.Vouched(n.view.committee, n.cuts), n.live.Len() >= n.view.committee.Quorum()
}

// await returns when some server has news. While too few are being heard from, it returns
// every so often, so that the caller's next read can time out and say which.
func (s *subscription) await(ctx context.Context) error {
	for {
		select {
		case <-s.next:
			s.next = s.nextChange()
			return nil
		case <-time.After(transport.WatchHeartbeat / 2):
			if _, quorum := s.vouched(); !quorum {
				return nil
			}
		case <-ctx.Done():
			return ctx.Err()
		case <-s.view.tasks.Context().Done():
			return s.view.ended()
		}
	}
}
