package sim

import (
	"reflect"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// changingCluster returns the same one every time, as `apply` begins to add a member. Host 3 is the fuzzer's.
func changingCluster(w *world, tap func(replica.Frame)) *reign {
	w.runs = bothMachines
	r := w.newDynasty(4).newReign()
	r.hosts[3].setFault(lying, "", 0)
	r.first.tap = tap
	r.start().add(gset.WaitStored)
	r.honest.append(gset.WaitStored, "entry")
	r.appendOrdered()
	r.awaitClients()
	r.apply(r.approve(proposal{members: append(r.newcomers(1), r.hosts[:4]...)}), r.hosts[0])
	r.runFor(3 * tickTime)
	return r
}

// Whatever frame a member sends about a change, it is refused or does no harm.
func FuzzChangeFrame(f *testing.F) {
	seen := map[reflect.Type]bool{}
	changingCluster(newWorld(0), func(frame replica.Frame) {
		if kind := reflect.TypeOf(changeFrameIn(frame).GetOf()); frame.Channel == replica.Change && !seen[kind] {
			seen[kind] = true
			f.Add(frame.Data)
		}
	}).runFor(time.Second)
	if len(seen) != 5 {
		f.Fatalf("the seeds cover only %v", seen)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, failure := simulate(t, 0, func(w *world) {
			r := changingCluster(w, nil)
			r.first.send(r.first.servers[3], []replica.Frame{{To: group(0, 1, 2), Channel: replica.Change, Data: data}})
			r.awaitSuccessor(r.first)
			r.conclude()
		}); failure != "" {
			t.Fatal(failure)
		}
	})
}

// A school is a member in the second epoch, and the lessons that it gives to one that has nothing.
type school struct {
	*server
	queries, replies [][]byte
}

func newSchool() *school {
	r := changingCluster(newWorld(0), nil)
	r.awaitSuccessor(r.first)
	r.awaitCalm(promptChange)
	s := &school{server: r.hosts[0].server}
	for learner := s.pupil(); !learner.IsDone(); {
		lesson, _, _, err := learner.Next()
		s.expect(err == nil, "%v", err)
		s.queries = append(s.queries, lesson.Ask(0))
		query, _ := replica.ParseQuery(lesson.Ask(0))
		reply := s.lookUp(s.readerFor(s.key.Public()), query)
		s.replies = append(s.replies, protocols.EncodeReply(1, reply))
		s.teach(lesson, reply)
	}
	return s
}

func (s *school) pupil() *replica.Learner {
	config := replica.Config{Committee: s.committee, Key: s.key, Budgets: s.budgets, Storage: newDisk(newTable())}
	learner, err := replica.NewLearner(config, newDisk(newTable()), deal.NewCoordinators(nil, nil))
	s.expect(err == nil, "%v", err)
	return learner
}

func (s *school) readerFor(caller identity.PublicKey) replica.Reader {
	return replica.Reader{Committee: s.committee, Key: s.key, Access: s.rules, Caller: caller, PageSize: pageSize}
}

// teach gives a reply as that of every member, until the lesson is done.
func (s *school) teach(lesson protocols.Exchange, reply *pb.Reply) {
	for m := range s.committee.All().Members() {
		if !lesson.Done() {
			_ = lesson.Hear(m, reply)
		}
	}
}

// Whatever a learner asks, it gets an answer, the store is not taken for damaged, and a stranger gets nothing.
func FuzzArchiveQuery(f *testing.F) {
	s := newSchool()
	for _, query := range s.queries {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		query, err := replica.ParseQuery(data)
		if err != nil || query.GetArchive() == nil {
			return
		}
		memcap.Check(t, 64*len(data)+8<<20, func() { s.lookUp(s.readerFor(s.key.Public()), query) })
		if reply := s.lookUp(s.readerFor(identity.PublicKey{}), query); reply.GetRefusal() == nil {
			t.Fatalf("a stranger got %v", reply)
		}
	})
}

// Whatever a liar answers at any one lesson, the learner goes on to learn just what the others hold.
func FuzzArchiveReply(f *testing.F) {
	s := newSchool()
	for i, reply := range s.replies {
		f.Add(uint8(i), reply)
		f.Add(uint8(i+1), reply)
	}
	f.Fuzz(func(t *testing.T, at uint8, data []byte) {
		_, lie, err := replica.ParseReply(data)
		if err != nil {
			return
		}
		learner := s.pupil()
		for i := 0; !learner.IsDone(); i++ {
			lesson, _, _, err := learner.Next()
			if err != nil || i > 2*len(s.replies) {
				t.Fatalf("lesson %d: %v", i, err)
			}
			query, _ := replica.ParseQuery(lesson.Ask(0))
			if i == int(at)%len(s.replies) {
				memcap.Check(t, 256*len(data)+1<<20, func() { _ = lesson.Hear(4, lie) })
			}
			s.teach(lesson, s.lookUp(s.readerFor(s.key.Public()), query))
		}
	})
}
