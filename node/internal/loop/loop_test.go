package loop

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

type message int

func (m message) Cost() int { return int(m) }

// A script is rules and a store that write down what happens to them. It accepts every write.
type script struct {
	mu      sync.Mutex
	events  []string
	dirty   bool
	settled []replica.Settlement
	failure error
}

func (s *script) note(event string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.events = append(s.events, event)
}

func (s *script) Step(identity.Member, message) {}
func (s *script) Connected(identity.Member)     { s.note("connected") }
func (s *script) Tick()                         {}
func (s *script) Dirty() bool                   { return s.dirty }

func (s *script) Submit(*Write) *protocols.Outcome {
	s.dirty = true
	return nil
}

func (s *script) Flush() (Output, error) {
	settled := s.settled
	s.settled = nil
	return Output{Settled: settled, Publish: func() {}}, nil
}

func (s *script) Commit() error {
	s.dirty = false
	s.note("sync")
	return s.failure
}

type bench struct {
	*Loop[message]
	*script
	t *testing.T
}

const share = 4 * minMessageCost

// withLoop runs a test on a clock of its own. The loop takes no turns until the test starts it.
func withLoop(t *testing.T, test func(t *testing.T, b bench)) {
	synctest.Test(t, func(t *testing.T) {
		s := new(script)
		c := Config[message]{Rules: s, Store: s, Members: 2, MemberBytes: share, Writes: 8}
		test(t, bench{New(t.Context(), c), s, t})
	})
}

func (b bench) start() {
	go func() {
		if b.Run() != nil {
			b.note("failed")
		}
	}()
}

func (b bench) write(stream *Stream, flags transport.WriteFlags) {
	reply := func(r *pb.Reply) {
		switch {
		case r.GetAccepted() != nil:
			b.note("accepted")
		case r.GetStored() != nil:
			b.note("stored")
		default:
			b.note("refused")
		}
	}
	b.Loop.Submit(&Write{Request: new(protocols.Request), Stream: stream, Flags: flags, Reply: reply, Taken: func() {}})
}

func (b bench) settle() {
	_ = b.Do(b.t.Context(), func() {
		b.settled = []replica.Settlement{{}}
		b.dirty = true
	})
}

// happened returns the events since it was last called, once all is at rest.
func (b bench) happened() []string {
	synctest.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	events := b.events
	b.events = nil
	return events
}

func (b bench) expect(want ...string) {
	b.t.Helper()
	if got := b.happened(); !slices.Equal(got, want) {
		b.t.Fatalf("got %q, want %q", got, want)
	}
}

func TestWritesThatWaitTogetherShareASyncAndNoReplyComesBeforeIt(t *testing.T) {
	withLoop(t, func(_ *testing.T, b bench) {
		b.write(nil, 0)
		b.write(new(Stream), 0)
		b.start()
		b.expect("sync", "accepted", "accepted")
		b.settle()
		b.expect("sync", "stored", "stored")
	})
}

func TestNothingLeavesAfterASyncHasFailed(t *testing.T) {
	withLoop(t, func(_ *testing.T, b bench) {
		b.failure = errors.New("the disk is gone")
		b.write(nil, 0)
		b.start()
		b.expect("sync", "failed")
	})
}

func TestAPatientWriteWaitsForTheNextTicksSync(t *testing.T) {
	withLoop(t, func(_ *testing.T, b bench) {
		b.start()
		b.write(nil, transport.Patient)
		b.expect()
		time.Sleep(time.Second / protocols.TicksPerSecond)
		b.expect("sync", "accepted")
	})
}

func TestAStreamThatHasEndedGetsNoAnswer(t *testing.T) {
	withLoop(t, func(_ *testing.T, b bench) {
		ended := new(Stream)
		b.write(ended, 0)
		b.write(new(Stream), 0)
		b.Forget(ended)
		b.start()
		b.expect("sync", "accepted", "accepted")
		b.settle()
		b.expect("sync", "stored")
	})
}

func TestOnlySoManyWritesWait(t *testing.T) {
	for stream, limit := range map[*Stream]int{nil: waitingPerRequest, new(Stream): waitingPerStream} {
		withLoop(t, func(t *testing.T, b bench) {
			b.start()
			for range limit + 1 {
				b.write(stream, 0)
			}
			replies := slices.DeleteFunc(b.happened(), func(event string) bool { return event == "sync" })
			if slices.Index(replies, "refused") != limit {
				t.Errorf("write %d of %d was refused", slices.Index(replies, "refused"), limit)
			}
		})
	}
}

func TestAMemberWithNoRoomIsNotReadAndHoldsUpNoOther(t *testing.T) {
	withLoop(t, func(_ *testing.T, b bench) {
		receive := func(from identity.Member, decoded int) {
			_ = b.Receive(from, 1, func() (message, error) {
				b.note(fmt.Sprint("read from ", from))
				return message(decoded), nil
			})
		}
		receive(0, share) // A small frame that is large once decoded.
		go receive(0, 1)
		receive(1, 1)
		b.expect("read from 0", "read from 1")
		b.start()
		b.expect("read from 0")
	})
}

func TestReconnectingGrowsNoQueue(t *testing.T) {
	withLoop(t, func(_ *testing.T, b bench) {
		for range 1000 {
			b.Loop.Connected(1)
		}
		b.start()
		b.expect("connected")
	})
}
