package deal

import (
	"cmp"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Status is how far a deal has come, as far as enough carriers say to include a correct one.
type Status struct {
	Match
	// Indexes has, for each delivered leg to an ordered ledger, its index there.
	Indexes []uint64
	// Problems has, for each leg, some carrier's word on why it is not delivered.
	Problems []string
	// Promises are those that earlier parties are said to have gathered.
	Promises []Promises
}

func newStatus(t *Terms) Status {
	return Status{Match: Match{Terms: t}, Indexes: make([]uint64, len(t.Legs)), Problems: make([]string, len(t.Legs))}
}

// Inquiry is the [protocols.Exchange] that asks a coordinator about a deal. It is done when Q
// servers have answered.
type Inquiry struct {
	committee *identity.Committee
	id        protocols.DealID
	query     []byte
	states    []*pb.DealState
	heard     identity.MemberSet
	// Terms are as given, or else as some server has sent them. Their ID vouches for them.
	Terms *Terms
}

// NewInquiry asks about a deal, whose terms may be nil. If whole is set, or they are nil,
// servers also send the terms and the promises.
func NewInquiry(committee *identity.Committee, id protocols.DealID, t *Terms, whole bool) *Inquiry {
	query := pb.Marshal(&pb.Query{Of: &pb.Query_Deal{Deal: &pb.DealQuery{Id: id[:], Whole: whole || t == nil}}})
	return &Inquiry{committee: committee, id: id, query: query, states: make([]*pb.DealState, committee.N()), Terms: t}
}

// Ask returns the query, unless the server has answered and nothing is missing.
func (q *Inquiry) Ask(to identity.Member) []byte {
	if q.heard.Has(to) && q.Terms != nil {
		return nil
	}
	return q.query
}

// Hear keeps a server's account.
func (q *Inquiry) Hear(from identity.Member, reply *pb.Reply) error {
	if reply.GetDeal() == nil {
		return protocols.ErrWrongReply
	}
	if q.Terms == nil {
		if t, err := ParseTerms(reply.GetDeal().GetTerms()); err == nil && t.ID() == q.id {
			q.Terms = t
		}
	}
	q.states[from] = reply.GetDeal()
	q.heard = q.heard.With(from)
	return nil
}

// Done reports whether a quorum has answered, and the terms are known.
func (q *Inquiry) Done() bool { return q.heard.Len() >= q.committee.Quorum() && q.Terms != nil }

// Status returns what f+1 servers say, once the exchange is done. It is settled unless some
// leg's state is in doubt: a few servers, but not f+1, say that it has moved on.
func (q *Inquiry) Status() (s Status, settled bool) {
	s = newStatus(q.Terms)
	settled = true
	vouched := func(count int) bool {
		settled = settled && (count >= q.committee.OneCorrect() || q.heard.Len()-count >= q.committee.Quorum())
		return count >= q.committee.OneCorrect()
	}
	for leg := range q.Terms.Legs {
		accepted := 0
		delivered := map[uint64]int{}
		var problems []string
		for _, state := range q.states {
			if Legs(state.GetAccepted()).Has(leg) {
				accepted++
			}
			if index := at(state.GetIndexes(), leg); Legs(state.GetDelivered()).Has(leg) {
				delivered[index]++
				if delivered[index] > delivered[s.Indexes[leg]] {
					s.Indexes[leg] = index
				}
			} else if problem := at(state.GetProblems(), leg); problem != "" {
				problems = append(problems, protocols.Printable(problem))
			}
		}
		if vouched(accepted) {
			s.Accepted = s.Accepted.With(leg)
		}
		if vouched(delivered[s.Indexes[leg]]) {
			s.Delivered = s.Delivered.With(leg)
			continue
		}
		s.Indexes[leg] = 0
		if len(problems) >= q.committee.OneCorrect() {
			s.Problems[leg] = commonest(problems)
		}
	}
	for _, state := range q.states {
		if state.GetPromises() != nil {
			s.Promises = append(s.Promises, PromisesOf(state.GetPromises()))
		}
	}
	return s, settled
}

func at[T uint64 | string](values []T, i int) (value T) {
	if i < len(values) {
		return values[i]
	}
	return value
}

func commonest(texts []string) string {
	counts := map[string]int{}
	for _, text := range texts {
		counts[text]++
	}
	return slices.MaxFunc(texts, func(a, b string) int { return cmp.Compare(counts[a], counts[b]) })
}
