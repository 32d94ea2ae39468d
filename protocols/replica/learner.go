package replica

import (
	"cmp"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/change"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/pb"
)

// ErrHoldsMore means that a storage has something that came too late for its epoch. That can befall only a member that
// was absent from a change. It must start again with empty storages.
var ErrHoldsMore = errors.New("it has stored something that the change of members has made void")

// A Learner brings a server's storages up to the latest epoch, with no vote. It stores just what f+1 of the latest
// members say that they have delivered. That is never past an epoch's cut, since one of them was correct and present.
//
// Every start of a server goes through one. A member goes on until [Learner.IsDone], and a server that is to become
// one for as long as the epoch lasts. It runs the exchange that [Learner.Next] returns, with the latest members, and
// syncs the storages before the next.
type Learner struct {
	config Config
	// replica is of the epoch that the storage is in. It only applies batches.
	replica  *Replica
	progress brb.Cut
	// ordered is nil if ordered ledgers are off.
	ordered      *order.Learner
	coordinators *deal.Coordinators

	// These are what has been vouched for, and is not stored yet.
	votes     []brb.Vote
	batches   []*brb.Batch
	histories []protocols.Digest
	lesson    lesson
	// unasked are the matched deals whose deliveries it has yet to ask about, and inReview those to ask about again.
	unasked, inReview []protocols.DealID
	surveys           int
}

// NewLearner returns the learner of a server's storages, given the latest committee. Ordered may be nil.
func NewLearner(c Config, ordered protocols.Writer, coordinators *deal.Coordinators) (*Learner, error) {
	l := &Learner{config: c, coordinators: coordinators}
	if ordered != nil {
		l.ordered = order.NewLearner(order.Config{Committee: c.Committee, Storage: ordered, Clock: c.now()})
	}
	if err := l.open(); err != nil {
		return nil, err
	}
	if l.ordered != nil && l.ordered.HoldsMore() {
		return nil, ErrHoldsMore
	}
	err := l.advance()
	l.unasked = nil
	if !l.isMember() || !l.IsDone() {
		l.unasked = l.replica.state.MatchedDeals()
	}
	return l, cmp.Or(err, l.replica.state.Err())
}

func (l *Learner) open() (err error) {
	l.replica, err = newApplier(l.config)
	if err != nil {
		return err
	}
	l.progress = l.replica.state.Broadcasts(l.replica.committee).Progress.Cut()
	l.votes = nil
	if end, isOver := l.end(); isOver && l.progress.Ahead(end) > 0 {
		return ErrHoldsMore
	}
	return nil
}

// end returns the cut of the epoch that the storage is in, if that has ended.
func (l *Learner) end() (_ brb.Cut, isOver bool) {
	if l.replica.committee.Epoch() == l.config.Committee.Epoch() {
		return nil, false
	}
	cut, _ := lineage.EndOf(l.config.Committee, l.replica.committee.Epoch())
	return cut, true
}

// IsDone reports whether the storages hold all of the earlier epochs, and what the members know of its deals.
func (l *Learner) IsDone() bool {
	_, isOver := l.end()
	return !isOver && l.lackingDecisions() == 0 && len(l.unasked) == 0
}

func (l *Learner) lackingDecisions() uint64 {
	if l.ordered == nil {
		return 0
	}
	return l.ordered.Lacks()
}

func (l *Learner) point() gset.Point {
	p := gset.Point{Cut: l.progress}
	if l.ordered != nil {
		p.Height = l.ordered.Height()
	}
	return p
}

// Describe answers a driver's order. The storages must be synced. A member signs nothing here, as it does not hold.
func (l *Learner) Describe(o ChangeOrder) *pb.Reply {
	var point *gset.Point
	if l.IsDone() && !l.isMember() {
		point = new(l.point())
	}
	state := change.Learn(o, l.config.Key, point)
	state.Learned = l.config.Storage.LogSize() + l.point().Height
	state.Unordered = l.ordered == nil
	return &pb.Reply{Of: &pb.Reply_Change{Change: state}}
}

// Next stores what the last exchange has brought, if it is done, and returns the next. IsIdle says that the last found
// nothing new. AsksOne says that one server's answer will do.
func (l *Learner) Next() (_ protocols.Exchange, asksOne, isIdle bool, _ error) {
	if l.lesson != nil && l.lesson.Done() {
		if err := l.lesson.learn(); err != nil {
			return nil, false, false, err
		}
	}
	_, wasSurvey := l.lesson.(*survey)
	missing := l.deliver()
	if err := l.advance(); err != nil {
		return nil, false, false, err
	}
	switch {
	case len(missing) > 0:
		l.lesson = l.fetchRequests(missing)
	case len(l.votes) > 0:
		l.lesson = l.fetchBatches()
	case len(l.histories) > 0:
		l.lesson = l.fetchDecisions()
	case len(l.unasked) > 0:
		l.lesson = l.askDeliveries(&l.unasked)
		return l.lesson, false, false, nil
	case l.isReviewDue():
		l.lesson = l.askDeliveries(&l.inReview)
		return l.lesson, false, false, nil
	default:
		l.lesson = l.survey()
		return l.lesson, false, wasSurvey, nil
	}
	return l.lesson, true, false, nil
}

// deliver applies the batches whose requests are all held, and returns the first that the others lack.
func (l *Learner) deliver() (missing []protocols.Digest) {
	r := l.replica
	seen := map[protocols.Digest]bool{}
	var left []*brb.Batch
	for i, b := range l.batches {
		if len(missing)+brb.MaxEndorsements > maxLearned {
			left = append(left, l.batches[i:]...)
			break
		}
		for _, digest := range b.Requests() {
			if !seen[digest] && r.pool.Find(digest) == nil {
				seen[digest] = true
				missing = append(missing, digest)
			}
		}
		if len(missing) > 0 {
			left = append(left, b)
			continue
		}
		r.state.SaveDelivered(b, false)
		l.progress[b.Slot.Origin] = b.Slot.Number
		for _, digest := range b.Requests() {
			r.count(b.Slot, r.pool.Locate(digest))
		}
	}
	l.batches = left
	return missing
}

// advance applies what is delivered, and goes on to the next epoch once the storage has exactly this one's cut. Only
// then does it finish a search of parked appends, which a liar can make long, and start again and again.
func (l *Learner) advance() error {
	for {
		r := l.replica
		end, isOver := l.end()
		hasCut := isOver && end.Ahead(l.progress) == 0
		for r.appends.Advance(); hasCut && !r.appends.IsSettled() && r.state.Err() == nil; r.appends.Advance() {
			r.appends.Tick()
		}
		r.makeRoom()
		r.appends.Tick()
		hasLeft := func(each reminder) bool { return !each.entry.IsPending() }
		r.lingering.young = slices.DeleteFunc(r.lingering.young, hasLeft)
		r.pool.Save()
		for _, match := range r.out.Matched {
			l.unasked = append(l.unasked, match.Terms.ID())
		}
		r.out = Output{}
		err := r.state.Err()
		if l.ordered != nil {
			err = cmp.Or(err, l.ordered.Err())
		}
		if err != nil || !hasCut {
			return err
		}
		r.state.BeginEpoch()
		if err := l.open(); err != nil {
			return err
		}
	}
}

func (l *Learner) isMember() bool {
	_, isMember := l.config.Committee.Member(l.config.Key.Public())
	return isMember
}

func (l *Learner) query(q *pb.ArchiveQuery) question {
	q.Epoch = uint32(l.replica.committee.Epoch())
	return pb.Marshal(&pb.Query{Of: &pb.Query_Archive{Archive: q}})
}

// A question is the same frame for every server.
type question []byte

func (q question) Ask(identity.Member) []byte { return q }
