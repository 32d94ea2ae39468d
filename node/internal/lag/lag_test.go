package lag

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/bdso-project/bdso/identity"
)

func newTracker(t *testing.T) (tracker *Tracker, report func(uint64, ...identity.Member)) {
	var keys []identity.PublicKey
	for range 4 {
		keys = append(keys, identity.GenerateKey().Public())
	}
	committee, err := identity.NewCommittee(identity.Nonce{}, 1, keys)
	if err != nil {
		t.Fatal(err)
	}
	tracker = NewTracker(committee, 0)
	return tracker, func(count uint64, members ...identity.Member) {
		for _, m := range members {
			tracker.Report(m, []uint64{0, count, 0, 0})
		}
	}
}

func TestAServerThatReachesAnOldGoalIsStillBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tracker, report := newTracker(t)
		report(100, 1, 2, 3)
		report(0, 0)
		report(5000, 1, 2, 3)
		for range 60 {
			time.Sleep(time.Second)
			report(50, 0)
		}
		report(100, 0)
		if _, behind := tracker.Standing(); !behind {
			t.Errorf("it is ready, and lacks %d batches that all others had a minute ago", tracker.Of(0))
		}
	})
}

func TestAnEmptyServerIsNotReadyOnALiarsWord(t *testing.T) { synctest.Test(t, emptyServerWithALiar) }

func emptyServerWithALiar(t *testing.T) {
	tracker, report := newTracker(t)
	report(0, 3)
	report(5000, 1)
	report(0, 0)
	report(5000, 2)
	report(0, 0)
	if _, behind := tracker.Standing(); !behind {
		t.Errorf("it has just started, and is ready while it lacks all %d batches", tracker.Of(0))
	}
}

func TestAServerIsBehindAtItsStartOrWhenItStaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tracker, report := newTracker(t)
		expect := func(when string, wantInformed, wantBehind bool) {
			if informed, behind := tracker.Standing(); informed != wantInformed || behind != wantBehind {
				t.Errorf("%s: informed %t, behind %t", when, informed, behind)
			}
		}
		report(0, 0)
		expect("with no word from others", false, false)
		report(1, 1, 2)
		report(0, 0)
		expect("one batch behind at the start", true, true)
		report(1, 0)
		report(1000, 3)
		report(1, 0)
		time.Sleep(time.Minute)
		report(1, 0)
		expect("on a liar's word", true, false)
		report(2, 1, 2)
		report(1, 0)
		expect("a moment later than the others", true, false)
		time.Sleep(behindAfter + time.Second)
		expect("for long", true, true)
		report(2, 0)
		expect("caught up", true, false)
	})
}
