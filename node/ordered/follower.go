package ordered

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hyperledger/SmartBFT/pkg/types"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/pb"
)

// The follower fetches the decisions that this server has missed. A decision carries a
// quorum's signatures, so one member's word is enough. It runs all the time, so the
// ledgers keep up even while SmartBFT is busy changing views.
type follower struct {
	*Service
	hurry chan struct{}
	// answers carries the decisions of the member that is being asked.
	answers chan []types.Decision
	// spent is how long each member's answers have taken since this server was last in step.
	spent   []time.Duration
	timeout time.Duration

	mu      sync.Mutex
	heights []uint64
	asked   identity.MemberSet
	served  []time.Time
}

func newFollower(s *Service) *follower {
	n := s.Committee.N()
	return &follower{
		Service: s, hurry: make(chan struct{}, 1), answers: make(chan []types.Decision, 1), timeout: pullTimeout,
		spent: make([]time.Duration, n), heights: make([]uint64, n), served: make([]time.Time, n),
	}
}

func (f *follower) announce() { f.relay(f.others, &pb.Relay{Of: &pb.Relay_Height{Height: f.Height()}}) }

func (f *follower) onHeight(from identity.Member, height uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.heights[from] = height
}

// atLeast notes a height that a member's votes imply, which is fresher than its reports.
func (f *follower) atLeast(from identity.Member, height uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.heights[from] = max(f.heights[from], height)
}

func (f *follower) reported() []uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.heights)
}

// run pulls from members that were ahead a moment ago and still are.
func (f *follower) run() {
	for {
		heights := f.reported()
		select {
		case <-time.After(2 * heightPeriod): // Time for SmartBFT to deliver them itself.
		case <-f.hurry:
			heights = f.reported()
		case <-f.ctx.Done():
			return
		}
		source, behind := f.choose(heights)
		if !behind {
			clear(f.spent)
		}
		for behind && f.pull(source) {
			source, behind = f.choose(heights)
		}
	}
}

// choose returns, of the members that are ahead, the one that has taken up the least time. So a
// liar that stalls or drips gets no more of it than each correct member does.
func (f *follower) choose(heights []uint64) (source identity.Member, found bool) {
	for m := range f.others.Members() {
		if heights[m] > f.Height() && (!found || f.spent[m] < f.spent[source]) {
			source, found = m, true
		}
	}
	return source, found
}

// goal returns a height that some correct member has reached.
func (f *follower) goal() uint64 {
	heights := slices.Sorted(slices.Values(f.reported()))
	return heights[len(heights)-f.Committee.OneCorrect()]
}

// pull reports whether the member sent something new.
func (f *follower) pull(from identity.Member) bool {
	f.setAsked(from.Set())
	defer f.setAsked(0)
	before, began := f.Height(), time.Now()
	f.relay(from.Set(), &pb.Relay{Of: &pb.Relay_Pull{Pull: before + 1}})
	select {
	case decisions := <-f.answers:
		if f.chain.apply(decisions...) == nil && f.Height() > before {
			f.spent[from] += time.Since(began)
			f.timeout = min(max(pullTimeout, 2*time.Since(began)), f.timeout)
			return true
		}
	case <-time.After(f.timeout):
		if f.onHeight(from, 0); f.goal() > before { // One member's word must not lengthen the wait.
			f.timeout = min(f.timeout+f.timeout/4, maxPullTimeout)
		}
	case <-f.ctx.Done():
	}
	f.spent[from] += max(time.Since(began), pullTimeout)
	return false
}

func (f *follower) setAsked(members identity.MemberSet) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.asked = members
}

// onDecisions checks the answer to a pull. Whatever was not asked for is dropped unread.
func (f *follower) onDecisions(from identity.Member, encoded []*pb.Decision) error {
	f.mu.Lock()
	asked := f.asked.Has(from)
	f.asked = f.asked.Without(from)
	f.mu.Unlock()
	if !asked {
		return nil
	}
	decisions := make([]types.Decision, len(encoded))
	for i, m := range encoded {
		decisions[i] = decisionOf(m)
		if err := verifyDecision(f.Committee, decisions[i]); err != nil {
			return err
		}
	}
	select {
	case f.answers <- decisions:
	default:
	}
	return nil
}

func verifyDecision(committee *identity.Committee, d types.Decision) error {
	digest := digestOf(d.Proposal)
	var signers identity.MemberSet
	for _, signature := range d.Signatures {
		m, _ := memberOf(committee, signature.ID)
		if _, err := verifyCommit(committee, signature, digest); err != nil || signers.Has(m) {
			return errors.New("a decision has a bad signature")
		}
		signers = signers.With(m)
	}
	if signers.Len() < committee.Quorum() {
		return errors.New("a decision has too few signatures")
	}
	return nil
}

// onPull sends a member about one proposal's worth of decisions. It runs on that
// member's own stream, so making it wait holds up nobody else.
func (f *follower) onPull(from identity.Member, first uint64) {
	f.mu.Lock()
	wait := time.Until(f.served[from])
	f.mu.Unlock()
	f.sleep(wait)
	began, height := time.Now(), f.Height()
	view := f.Store.View()
	defer view.Close()
	answer, size := new(pb.Decisions), 0
	for sequence := max(first, 1); sequence <= height && size < maxProposal/2 && len(answer.Decisions) < maxPulled; sequence++ {
		d, err := readDecision(view, sequence)
		if err != nil {
			f.Fail(err)
			return
		}
		answer.Decisions, size = append(answer.Decisions, d), size+proto.Size(d)
	}
	f.relay(from.Set(), &pb.Relay{Of: &pb.Relay_Decisions{Decisions: answer}})
	f.mu.Lock()
	f.served[from] = time.Now().Add(max(pullPause, time.Since(began)))
	f.mu.Unlock()
}

// catchUp waits until this server is as far as some correct member says that it is, or
// until decisions stop arriving.
func (f *follower) catchUp(ctx context.Context) {
	goal := f.goal()
	for height, since := f.Height(), time.Now(); height < goal && time.Since(since) < syncPatience && ctx.Err() == nil; {
		select {
		case f.hurry <- struct{}{}:
		default:
		}
		if f.sleep(pullPause / 2); f.Height() > height {
			height, since = f.Height(), time.Now()
		}
	}
}
