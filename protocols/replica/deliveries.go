package replica

import (
	"encoding/binary"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// maxAskedDeals is the most deals that a learner asks about at once.
	maxAskedDeals = 512
	// surveysToReview is how many come before it asks again about some that are still open.
	surveysToReview = 8
)

// tellDeliveries says which legs of some deals this server has seen land.
func tellDeliveries(view *state.View, joined []byte, m *pb.Archive) error {
	ids, err := protocols.SplitHashes[protocols.DealID](joined, maxAskedDeals)
	if err != nil {
		return errors.New("it asks for too much")
	}
	for _, id := range ids {
		var told []byte
		if record := view.Deal(id); record != nil {
			told = binary.BigEndian.AppendUint64(nil, uint64(record.Delivered))
			for _, index := range record.Indexes {
				told = binary.BigEndian.AppendUint64(told, index)
			}
		}
		m.Deliveries = append(m.Deliveries, told)
	}
	return nil
}

// A deliveries is the lesson of which legs have landed. That is each server's own note, and is in no batch. Without
// it a new member would carry every past leg again, and take a deal for open if its target has closed since.
type deliveries struct {
	question
	learner *Learner
	// ids are the first in the queue.
	ids   []protocols.DealID
	queue *[]protocols.DealID
	heard identity.MemberSet
	told  map[landing]identity.MemberSet
}

type landing struct {
	leg   protocols.LegID
	index uint64
}

// isReviewDue reports whether it is time to ask again, as legs land while a new server waits for its change.
func (l *Learner) isReviewDue() bool {
	l.surveys++
	if l.isMember() || l.surveys%surveysToReview != 0 {
		return false
	}
	if len(l.inReview) == 0 {
		l.inReview = l.replica.state.MatchedDeals()
	}
	return len(l.inReview) > 0
}

func (l *Learner) askDeliveries(queue *[]protocols.DealID) *deliveries {
	ids := (*queue)[:min(len(*queue), maxAskedDeals)]
	q := l.query(&pb.ArchiveQuery{Of: &pb.ArchiveQuery_Deals{Deals: protocols.JoinHashes(ids)}})
	return &deliveries{question: q, learner: l, ids: ids, queue: queue, told: map[landing]identity.MemberSet{}}
}

func (d *deliveries) Ask(to identity.Member) []byte {
	if d.heard.Has(to) {
		return nil
	}
	return d.question
}

func (d *deliveries) Hear(from identity.Member, reply *pb.Reply) error {
	all := reply.GetArchive().GetDeliveries()
	if len(all) != len(d.ids) || d.heard.Has(from) {
		return protocols.ErrWrongReply
	}
	d.heard = d.heard.With(from)
	for i, told := range all {
		for leg := range min(len(told)/8-1, deal.MaxLegs) {
			if deal.Legs(binary.BigEndian.Uint64(told)).Has(leg) {
				id := protocols.LegID{Deal: d.ids[i], Number: uint8(leg)}
				at := landing{id, binary.BigEndian.Uint64(told[8+8*leg:])}
				d.told[at] = d.told[at].With(from)
			}
		}
	}
	return nil
}

// Done asks less of a member that is late, since only f+1 correct ones are sure to serve. It carries what it misses.
func (d *deliveries) Done() bool {
	if d.learner.isMember() {
		return d.heard.Len() >= d.learner.config.Committee.OneCorrect()
	}
	return d.heard.Len() >= d.learner.config.Committee.Quorum()
}

func (d *deliveries) learn() error {
	l := d.learner
	for at, by := range d.told {
		if by.Len() >= l.config.Committee.OneCorrect() {
			l.replica.Carried(at.leg, at.index)
		}
	}
	*d.queue = (*d.queue)[len(d.ids):]
	return nil
}
