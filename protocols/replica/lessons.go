package replica

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A lesson is one of a [Learner]'s exchanges. It changes nothing until learn is called.
type lesson interface {
	protocols.Exchange
	learn() error
}

// A survey finds what f+1 members have past the learner's point.
type survey struct {
	question
	learner   *Learner
	heard     identity.MemberSet
	votes     map[brb.Vote]identity.MemberSet
	histories map[history]identity.MemberSet
	hearsay   deal.Hearsay
	// accounts counts the members that have said each thing of the earlier epochs. hasAccount says that f+1 agree.
	accounts   map[protocols.Digest]int
	hasAccount bool
}

type history struct {
	step int
	hash protocols.Digest
}

func (l *Learner) survey() *survey {
	q := l.query(&pb.ArchiveQuery{Of: &pb.ArchiveQuery_Survey{Survey: l.point().Proto()}})
	return &survey{
		question: q, learner: l, votes: map[brb.Vote]identity.MemberSet{}, histories: map[history]identity.MemberSet{},
		hearsay: deal.Hearsay{}, accounts: map[protocols.Digest]int{},
	}
}

func (s *survey) Ask(to identity.Member) []byte {
	if s.heard.Has(to) {
		return nil
	}
	return s.question
}

func (s *survey) Hear(from identity.Member, reply *pb.Reply) error {
	m := reply.GetArchive()
	votes, votesErr := parseVotes(s.learner.replica.committee, m.GetVotes())
	hashes, err := protocols.SplitHashes[protocols.Digest](m.GetHistories(), maxSurveyed)
	if m == nil || s.heard.Has(from) || cmp.Or(votesErr, err) != nil || len(votes) > maxSurveyed+surveyStride {
		return protocols.ErrWrongReply
	}
	if err := s.hearsay.Hear(from, m.GetCoordinators()); err != nil {
		return err
	}
	for _, v := range votes {
		s.votes[v] = s.votes[v].With(from)
	}
	for step, hash := range hashes {
		s.histories[history{step, hash}] = s.histories[history{step, hash}].With(from)
	}
	s.heard = s.heard.With(from)
	if past := s.accountIn(votes, hashes); len(past) > 0 { // Liars could agree with another learner on nothing.
		account := sha256.Sum256(past)
		s.accounts[account]++
		s.hasAccount = s.hasAccount || s.accounts[account] >= s.learner.config.Committee.OneCorrect()
	}
	return nil
}

// accountIn returns what an answer says of the earlier epochs.
func (s *survey) accountIn(votes []brb.Vote, hashes []protocols.Digest) []byte {
	hashes = hashes[:min(uint64(len(hashes)), s.learner.lackingDecisions())]
	past := &pb.Archive{Histories: protocols.JoinHashes(hashes)}
	if _, isOver := s.learner.end(); isOver {
		past.Votes = votesProto(votes)
	}
	return pb.Marshal(past)
}

// Done waits for f+1 that agree, while something of an earlier epoch is lacking. Every correct member that serves has
// all of those, and says the same. A quorum might never answer, as only f+1 correct ones are sure to serve.
func (s *survey) Done() bool {
	if !s.learner.IsDone() {
		return s.hasAccount
	}
	return s.heard.Len() >= s.learner.config.Committee.Quorum()
}

func (s *survey) isVouched(by identity.MemberSet) bool {
	return by.Len() >= s.learner.config.Committee.OneCorrect()
}

// learn takes each origin's batches in turn, so that few requests wait long for their threshold.
func (s *survey) learn() error {
	l := s.learner
	vouched := map[brb.Slot]protocols.Digest{}
	for v, by := range s.votes {
		if s.isVouched(by) {
			vouched[v.Slot] = v.Digest
		}
	}
	for slot := range vouched {
		for next := slot; slot.Number == l.progress[slot.Origin]+1; next.Number++ {
			digest, found := vouched[next]
			if !found {
				break
			}
			l.votes = append(l.votes, brb.Vote{Slot: next, Digest: digest})
		}
	}
	end, isOver := l.end()
	l.votes = slices.DeleteFunc(l.votes, func(v brb.Vote) bool {
		return isOver && v.Slot.Number > end[v.Slot.Origin] || !isOver && l.isMember()
	})
	slices.SortFunc(l.votes, func(x, y brb.Vote) int {
		a, b := x.Slot, y.Slot
		return cmp.Or(cmp.Compare(a.Number-l.progress[a.Origin], b.Number-l.progress[b.Origin]),
			cmp.Compare(a.Member, b.Member), cmp.Compare(a.Incarnation, b.Incarnation))
	})
	hashes := map[int]protocols.Digest{}
	for h, by := range s.histories {
		if s.isVouched(by) && l.ordered != nil {
			hashes[h.step] = h.hash
		}
	}
	for hash, found := hashes[0]; found; hash, found = hashes[len(l.histories)] {
		l.histories = append(l.histories, hash)
	}
	return l.coordinators.Inherit(s.hearsay, l.config.Committee)
}

// A fetching gets things from any one server, and checks them against their digests.
type fetching struct {
	question
	// check returns what to do with an answer.
	check func(*pb.Archive) (keep func(), _ error)
	keep  func()
}

func (f *fetching) Hear(_ identity.Member, reply *pb.Reply) error {
	keep, err := f.check(reply.GetArchive())
	if err == nil {
		f.keep = keep
	}
	return err
}

func (f *fetching) Done() bool { return f.keep != nil }

func (f *fetching) learn() error {
	f.keep()
	return nil
}

const errOtherBytes protocols.CorruptError = "it sent bytes that do not match their digest"

// checkCount keeps a server from dripping things one by one.
func checkCount(supplied [][]byte, asked int) error {
	size := 0
	for _, data := range supplied {
		size += len(data)
	}
	if len(supplied) > asked || len(supplied) < asked && size < supplyBytes {
		return errors.New("it did not send what was asked for")
	}
	return nil
}

func (l *Learner) want(want *pb.Want) question {
	return l.query(&pb.ArchiveQuery{Of: &pb.ArchiveQuery_Want{Want: want}})
}

func (l *Learner) fetchBatches() *fetching {
	votes := l.votes[:min(len(l.votes), maxLearned)]
	check := func(m *pb.Archive) (func(), error) {
		if err := checkCount(m.GetBatches(), len(votes)); err != nil {
			return nil, err
		}
		batches, err := verifyBatches(l.replica.committee, m.GetBatches()...)
		isVouched := func(b *brb.Batch, v brb.Vote) bool { return b.Vote() == v }
		if err != nil || !slices.EqualFunc(batches, votes[:len(batches)], isVouched) {
			return nil, errOtherBytes
		}
		return func() {
			l.batches = batches
			l.votes = l.votes[len(batches):]
		}, nil
	}
	return &fetching{question: l.want(&pb.Want{Batches: votesProto(votes)}), check: check}
}

func (l *Learner) fetchRequests(digests []protocols.Digest) *fetching {
	check := func(m *pb.Archive) (func(), error) {
		if err := checkCount(m.GetRequests(), len(digests)); err != nil {
			return nil, err
		}
		var requests []*protocols.Request
		for i, data := range m.GetRequests() {
			request, err := protocols.ParseRequest(data)
			if err != nil || request.Digest != digests[i] {
				return nil, errOtherBytes
			}
			requests = append(requests, request)
		}
		return func() {
			for _, request := range requests {
				l.replica.hold(request)
			}
		}, nil
	}
	return &fetching{question: l.want(&pb.Want{Requests: protocols.JoinHashes(digests)}), check: check}
}

func (l *Learner) fetchDecisions() *fetching {
	check := func(m *pb.Archive) (func(), error) {
		decisions, err := l.ordered.Check(m.GetDecisions(), l.histories)
		return func() {
			l.ordered.Learn(decisions)
			l.histories = l.histories[len(decisions):]
		}, err
	}
	q := &pb.ArchiveQuery{Of: &pb.ArchiveQuery_Decisions{Decisions: l.ordered.Height() + 1}}
	return &fetching{question: l.query(q), check: check}
}
