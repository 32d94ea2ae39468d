package lag

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/bdso-project/bdso/identity"
)

func reviewTracker(t *testing.T) (tracker *Tracker, report func(uint64, ...identity.Member)) {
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
		tracker, report := reviewTracker(t)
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

func TestAnEmptyServerIsNotReadyOnALiarsWord(t *testing.T) {
	tracker, report := reviewTracker(t)
	report(0, 3)
	report(5000, 1)
	report(0, 0)
	report(5000, 2)
	report(0, 0)
	if _, behind := tracker.Standing(); !behind {
		t.Errorf("it has just started, and is ready while it lacks all %d batches", tracker.Of(0))
	}
}
