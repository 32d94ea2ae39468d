package client

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// statusGrace is how long Status waits for the rest once a quorum has answered.
const statusGrace = time.Second

var statusQuery = pb.Marshal(&pb.Query{Of: &pb.Query_Status{Status: &pb.Empty{}}})

// A ServerStatus is one server's account of itself.
type ServerStatus struct {
	Name      string             `json:"name"`
	Key       identity.PublicKey `json:"id"`
	Reachable bool               `json:"reachable"`
	// Epoch is the cluster's, in which the server is a member.
	Epoch identity.Epoch `json:"epoch,omitzero"`
	// RoundTripMillis is how long it took to answer, in milliseconds.
	RoundTripMillis float64 `json:"rtt_ms"`
	// Lag is how many batches and decisions that f+1 servers have stored it has not.
	Lag     uint64 `json:"lag"`
	Version string `json:"version,omitempty"`
	// Stored is how many records and entries it has stored since it started.
	Stored uint64 `json:"stored"`
	// Height is how many decisions about ordered ledgers it has stored.
	Height uint64 `json:"height"`
	// Leader says that the server takes itself for the leader of the ordered ledgers.
	Leader bool `json:"leader,omitempty"`
	// Unrecovered says that the server started with an empty or restored disk, and may still count among the f.
	Unrecovered bool `json:"unrecovered,omitempty"`
	// Problem says why the server is unreachable, or cannot take writes.
	Problem string `json:"problem,omitempty"`

	// Caught says how the server is proven to have lied, by its own signatures. Excused is set in its place if the
	// server has an excuse that nobody can check.
	Caught  string `json:"caught,omitempty"`
	Excused string `json:"excused,omitempty"`
	// Observed is as in [Client.Observed].
	Observed Observations `json:"observed,omitempty"`

	progress brb.Cut
	accuses  bool
}

// Status asks every server, once, how it is. It needs no access. It returns them
// all in the cluster file's order, along with an error unless a quorum answered.
func (c *Client) Status(ctx context.Context) (statuses []ServerStatus, err error) {
	_ = c.inEpoch(func(v *view) error {
		statuses, err = v.askStatuses(ctx)
		if slices.ContainsFunc(statuses, func(s ServerStatus) bool { return s.accuses }) {
			v.weighAccusations(ctx, statuses)
		}
		return v.awaitSuccessor(ctx)
	})
	for i, s := range statuses {
		statuses[i].Observed = c.Observed(s.Key)
	}
	return statuses, err
}

func (v *view) askStatuses(ctx context.Context) ([]ServerStatus, error) {
	ctx, cancel := context.WithTimeout(ctx, v.servers.Timeout)
	defer cancel()
	servers := v.cluster.Servers()
	statuses := make([]ServerStatus, len(servers))
	answered := make(chan error, len(servers))
	var group sync.WaitGroup
	for i, s := range servers {
		statuses[i] = ServerStatus{Name: s.Name, Key: s.Key, Epoch: v.cluster.Epoch()}
		group.Go(func() { answered <- v.askStatus(ctx, &statuses[i]) })
	}
	reachable := 0
	foreign := 0
	for range servers {
		err := <-answered
		if refusal, ok := asRefusal(err); ok && refusal.Code == protocols.WrongCluster {
			foreign++
		} else if err == nil {
			reachable++
			if reachable == v.committee.Quorum() {
				defer time.AfterFunc(statusGrace, cancel).Stop()
			}
		}
	}
	group.Wait()
	v.measureLag(statuses)
	if reachable >= v.committee.Quorum() {
		return statuses, nil
	}
	failure := &ClusterError{Kind: ErrNoQuorum}
	if foreign >= v.committee.OneCorrect() && reachable == 0 {
		failure.Kind = ErrWrongCluster
	}
	for _, s := range statuses {
		if !s.Reachable {
			failure.Servers = append(failure.Servers, ServerError{s.Name, s.Key, s.Problem})
		}
	}
	return statuses, failure
}

func (v *view) askStatus(ctx context.Context, s *ServerStatus) error {
	m, _ := v.committee.Member(s.Key)
	reply, err := v.servers.Reads[m].Once(ctx, statusQuery)
	if err != nil { // It may have moved, which the others are now being asked about.
		sleep(ctx, 2*rounds.RedialPause)
	}
	if began := time.Now(); ctx.Err() == nil { // The first call had to dial, so it is the second that is timed.
		reply, err = v.servers.Reads[m].Once(ctx, statusQuery)
		s.RoundTripMillis = float64(time.Since(began).Microseconds()) / 1000
	}
	if err == nil && reply.GetStatus() == nil {
		err = protocols.ErrWrongReply
	}
	var progress brb.Progress
	if err == nil {
		progress, err = brb.ParseProgress(v.committee, reply.GetStatus().GetProgress())
	}
	if err != nil {
		s.Problem = err.Error()
		s.RoundTripMillis = 0
		return err
	}
	s.Reachable = true
	s.accuses = reply.GetStatus().GetAccuses()
	s.Stored = reply.GetStatus().GetStored()
	s.Version = protocols.Printable(reply.GetStatus().GetVersion())
	s.progress = progress.Cut()
	s.Height = reply.GetStatus().GetHeight()
	s.Leader = reply.GetStatus().GetLeader()
	s.Problem = protocols.Printable(reply.GetStatus().GetProblem())
	s.Unrecovered = reply.GetStatus().GetUnrecovered()
	if reply.GetStatus().GetDiskFull() {
		s.Problem = "its disk is full"
	}
	return nil
}

// measureLag compares each server with the (f+1)th highest, which liars cannot inflate.
func (v *view) measureLag(statuses []ServerStatus) {
	cuts := make([]brb.Cut, len(statuses))
	heights := make([]uint64, len(statuses))
	for i, s := range statuses {
		cuts[i] = s.progress
		heights[i] = s.Height
	}
	slices.Sort(heights)
	cut := brb.Vouched(v.committee, cuts)
	height := heights[len(heights)-v.committee.OneCorrect()]
	for i, s := range statuses {
		if s.Reachable {
			statuses[i].Lag = cut.Ahead(s.progress) + height - min(height, s.Height)
		}
	}
}
