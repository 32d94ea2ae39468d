package sim

import (
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

func (r *reign) showPlan(plan *replica.Plan, by *host, to []*host) {
	shown := &pb.Query{Of: &pb.Query_Change{Change: &pb.ChangeQuery{Plan: plan.Proto()}}}
	r.instruct(r.first, by, shown, to, func(*host, *pb.Reply) {}, nil)
	r.runFor(100 * ms)
}

// study runs a learner until it finds nothing new. Each exchange goes to the teachers in turn, until it is done.
func (r *reign) study(l *replica.Learner, key *identity.Key, teachers []*host, edit func(*host, *pb.Reply)) (n int) {
	for ; ; n++ {
		lesson, _, isIdle, err := l.Next()
		r.expect(err == nil, "%v", err)
		if isIdle && n > 0 {
			return n
		}
		for _, h := range teachers {
			if s := h.server; !lesson.Done() {
				s.read(key.Public(), lesson.Ask(s.id), func(reply *pb.Reply) {
					edit(h, reply)
					_ = lesson.Hear(s.id, reply)
				})
			}
		}
		r.expect(lesson.Done(), "the scene is not set: a lesson has not ended")
	}
}

// The budgets are a sixteenth of the defaults, and two seconds stand for the day in which an account refills. So the
// 20 MiB of junk are what a liar parks in four days, within its account: 320 MiB.
func TestALiarsSmallBatchCostsALearnerLittle(t *testing.T) {
	t.Parallel()
	_, failure := simulate(t, 0, func(w *world) {
		r := w.newDynasty(4).newReign()
		b := replica.DefaultBudgets()
		b.Client, b.Own, b.Member, b.Refill = b.Client/16, b.Own/16, b.Member/16, 2*protocols.TicksPerSecond
		r.first.budgets = b
		h := r.hosts
		h[3].setFault(lying, "", 0)
		h[3].dead = true // Only the dealer speaks for it.
		liar := r.first.dealer(3)
		r.start().add(gset.WaitVisible)
		stranger := r.first.stranger()
		rival := func(size int) protocols.VerifiedRequest {
			record := make([]byte, size)
			r.fill(record[:8])
			request, _ := stranger.appendTo("junk", ledger.Head{}, record)
			return request
		}
		junk := 0
		for junk < 20<<20 {
			var requests []protocols.VerifiedRequest
			for range 8 {
				requests = append(requests, rival(60<<10))
				junk += requests[len(requests)-1].Request().Cost()
			}
			liar.endorse(requests...)
			r.runFor(400 * ms)
		}
		r.runFor(time.Second)
		r.expect(h[0].server.delivered(liar.slot.Origin) == liar.slot.Number, "the scene is not set")

		newcomer := r.newHost(r.newKey())
		r.showPlan(r.approve(proposal{members: append(h[:3:3], newcomer), stolen: h[3:4]}), h[0], h[:3])
		storage := newDisk(newcomer.main)
		learner, err := replica.NewLearner(replica.Config{
			Committee: r.first.committee, Key: newcomer.key, Budgets: b, Storage: storage,
		}, nil, deal.NewCoordinators(nil, nil))
		r.expect(err == nil, "%v", err)
		r.study(learner, newcomer.key, h[:3], func(*host, *pb.Reply) {})
		atFirst := storage.read

		liar.endorse(rival(8))
		r.runFor(time.Second)
		r.study(learner, newcomer.key, h[:3], func(*host, *pb.Reply) {})
		again := storage.read - atFirst
		r.expect(again <= b.Client, "progress: of %d MiB of junk, it read %d MiB to learn it, and %d MiB more for "+
			"one record of 8 bytes, during which it answers no order", junk>>20, atFirst>>20, again>>20)
	})
	if failure != "" {
		t.Fatal("seed 0", failure)
	}
}

// A server keeps asking the same member for as long as that finishes each exchange within half a second.
func TestALiarCannotDripDecisionsToALearner(t *testing.T) {
	t.Parallel()
	_, failure := simulate(t, 0, func(w *world) {
		r := w.newDynasty(4).newReign()
		r.runs = bothMachines
		h := r.hosts
		r.start().runFor(time.Second)
		for range 100 {
			r.appendOrdered()
			r.awaitClients()
		}
		r.runFor(time.Second)
		newcomer := r.newHost(r.newKey())
		r.showPlan(r.approve(proposal{members: append(h[1:4:4], newcomer), stolen: h[:1]}), h[1], h[:4])
		learner, err := replica.NewLearner(replica.Config{
			Committee: r.first.committee, Key: newcomer.key, Budgets: r.first.budgets, Storage: newDisk(newcomer.main),
		}, newDisk(newcomer.ordered), deal.NewCoordinators(nil, nil))
		r.expect(err == nil, "%v", err)
		lessons := r.study(learner, newcomer.key, h[:4], func(from *host, reply *pb.Reply) {
			var all votingpb.Decisions
			m := reply.GetArchive()
			if from == h[0] && proto.Unmarshal(m.GetDecisions(), &all) == nil && len(all.GetDecisions()) > 1 {
				all.Decisions = all.GetDecisions()[:1]
				padding := protowire.AppendTag(nil, 15, protowire.BytesType)
				m.Decisions = append(pb.Marshal(&all), protowire.AppendBytes(padding, make([]byte, 128<<10))...)
			}
		})
		r.expect(lessons < 10, "progress: %d decisions, which fit in one answer, took %d exchanges",
			h[1].server.orderer.height(), lessons)
	})
	if failure != "" {
		t.Fatal("seed 0", failure)
	}
}

// Eight earlier plans stand, and none of them marks the thief's key.
func TestAThiefCannotMakeMembersForgetThatItsKeyIsStolen(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		thief := h[3]
		thief.setFault(lying, "", 0)
		r.start().add(gset.WaitVisible)
		members := append(r.newcomers(1), h[:3]...)
		var earlier []*replica.Plan
		for range 8 {
			earlier = append(earlier, r.approve(proposal{members: members, absent: h[3:4]}))
		}
		r.showPlan(r.approve(proposal{members: members, stolen: h[3:4]}), h[0], h[:3])
		for _, plan := range earlier {
			r.showPlan(plan, thief, h[:1])
		}
		h[0].obey(&instruction{ChangeOrder: thief.opening(earlier[0], 1, false)}, func(*pb.Reply) {})
		r.runFor(time.Second)
		for _, each := range h[:3] {
			r.expect(each.server.hold.Attempt == 0, "attempt after attempt: %v has joined the thief's", each)
		}
	})
}
