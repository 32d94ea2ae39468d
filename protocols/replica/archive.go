package replica

import (
	"cmp"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// maxSurveyed is the most batches in the answer to a survey, and surveyStride the most of one origin.
	maxSurveyed  = 4096
	surveyStride = 256
	// maxLearned is the most requests that a learner asks for at once.
	maxLearned = 4096
)

// archive answers a [Learner]. Only members may ask, and those that an approved plan would make members.
func (r Reader) archive(stores stores, q *pb.ArchiveQuery) (*pb.Reply, error) {
	_, isMember := r.Committee.Member(r.Caller)
	if !isMember && (r.Offers == nil || !r.Offers.Involves(r.Caller)) {
		return nil, protocols.Refuse(protocols.NotYet, "it has been shown no approved plan that names this key")
	}
	committee := r.Committee.At(identity.Epoch(q.GetEpoch()))
	if committee == nil {
		return nil, errNotThatFar
	}
	view := stores.main.In(committee.Epoch())
	m := new(pb.Archive)
	var err error
	if r.Coordinators != nil && (q.GetSurvey() != nil || q.GetCoordinators()) {
		m.Coordinators = r.Coordinators.Tell()
	}
	switch {
	case q.GetCoordinators():
	case q.GetSurvey() != nil:
		err = r.survey(view, committee, q.GetSurvey(), m)
	case q.GetDeals() != nil:
		err = tellDeliveries(view, q.GetDeals(), m)
	case q.GetWant() != nil:
		err = supplyLearner(view, committee, q.GetWant(), m)
	case r.Ordered != nil:
		m.Decisions, err = order.Pull(r.Ordered, q.GetDecisions())
	}
	return &pb.Reply{Of: &pb.Reply_Archive{Archive: m}}, err
}

func (r Reader) survey(view *state.View, committee *identity.Committee, past *pb.Point, m *pb.Archive) error {
	theirs, err := gset.ParsePoint(committee, past)
	if err != nil {
		return err
	}
	for _, last := range view.Progress(committee) {
		if done := theirs.Cut[last.Origin]; done < last.Number && len(m.Votes) < maxSurveyed {
			votes := view.Delivered(last.Origin, done+1, min(last.Number, done+surveyStride))
			m.Votes = append(m.Votes, votesProto(votes)...)
		}
	}
	if r.Ordered != nil {
		m.Histories, err = order.Histories(r.Ordered, theirs.Height)
	}
	return err
}

// HasOrderedNothing reports whether a storage of ordered ledgers has no decision, so that a cut may leave it out.
func HasOrderedNothing(ordered protocols.Reader) bool {
	histories, err := order.Histories(ordered, 0)
	return err == nil && len(histories) == 0
}

// supplyLearner gives the first of what is wanted, up to what it lacks.
func supplyLearner(view *state.View, committee *identity.Committee, want *pb.Want, m *pb.Archive) error {
	votes, votesErr := parseVotes(committee, want.GetBatches())
	digests, err := protocols.SplitHashes[protocols.Digest](want.GetRequests(), maxLearned)
	if cmp.Or(votesErr, err) != nil || len(votes) > maxLearned {
		return errors.New("it asks for too much")
	}
	size := 0
	supply := func(into *[][]byte, data []byte) (more bool) {
		if data != nil {
			*into = append(*into, data)
			size += len(data)
		}
		return data != nil && size < supplyBytes
	}
	for _, vote := range votes {
		if !supply(&m.Batches, view.Batch(vote)) {
			return nil
		}
	}
	var pending map[protocols.Digest]state.Held
	for _, digest := range digests {
		held, found := view.Settled(digest)
		if !found && pending == nil {
			pending = map[protocols.Digest]state.Held{}
			for _, p := range view.Pending() {
				pending[p.Digest] = p.Held
			}
		}
		if !found {
			held, found = pending[digest]
		}
		if !found || !supply(&m.Requests, view.Encoded(held, digest)) {
			return nil
		}
	}
	return nil
}
