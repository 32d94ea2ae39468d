package clients

import (
	"context"
	"time"

	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols/pb"
)

// serveWatch pushes the server's status. It says only how far the server has come; the client then reads what is new
// under the usual rules and quorums.
func (s *Server) serveWatch(session *Session) {
	ctx, cancel := context.WithCancel(s.Tasks.Context())
	defer cancel()
	s.Tasks.Go(func() {
		defer cancel()
		_, _ = session.NextSize(0) // It returns when the client leaves.
	})
	for ctx.Err() == nil {
		changed := s.Changes.Next() // Before the status is read, so that no change falls in between.
		if err := s.sendStatus(session); err != nil {
			return
		}
		time.Sleep(watchPause)
		select {
		case <-changed:
		case <-time.After(transport.WatchHeartbeat):
		case <-ctx.Done():
		}
	}
}

func (s *Server) sendStatus(session *Session) error {
	reply, err := s.answer(session, &pb.Query{Of: &pb.Query_Status{Status: &pb.Empty{}}}, func() {})
	if err != nil || reply == nil {
		return err
	}
	return session.Send(pb.Marshal(reply))
}
