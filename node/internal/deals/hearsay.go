package deals

import (
	"context"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

// The other members are asked after firstPause, and then ever less often. Each has patience to answer.
const (
	firstPause = time.Second
	lastPause  = time.Minute
	patience   = 5 * time.Second
)

// keepInheriting takes over what the other members have seen of coordinators, until the context ends. This server may
// have been down when those legs came, or have lost its home.
func (s *Service) keepInheriting(ctx context.Context) {
	for pause := firstPause; ; pause = min(4*pause, lastPause) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
		hearsay := deal.Hearsay{}
		var mu sync.Mutex
		var asks sync.WaitGroup
		for m := range s.config.Me.Others().Members() {
			asks.Go(func() {
				told := s.askForCoordinators(ctx, m)
				mu.Lock()
				defer mu.Unlock()
				_ = hearsay.Hear(m, told) // A liar's word is not enough anyway.
			})
		}
		asks.Wait()
		_ = s.config.Coordinators.Inherit(hearsay, s.config.Me.Committee()) // The next turn tries again.
	}
}

func (s *Service) askForCoordinators(ctx context.Context, m identity.Member) (told [][]byte) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	stream, err := s.config.Addresses.AsClient(s.config.Me.Key)(ctx, m, transport.ReadProtocol)
	if err != nil {
		return nil
	}
	defer stream.Abort()
	defer context.AfterFunc(ctx, stream.Abort)()
	query := &pb.ArchiveQuery{Of: &pb.ArchiveQuery_Coordinators{Coordinators: true}}
	reply, _ := stream.Call(&pb.Query{Of: &pb.Query_Archive{Archive: query}})
	return reply.GetArchive().GetCoordinators()
}
