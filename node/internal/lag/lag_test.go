package lag

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/bdso-project/bdso/identity"
)

func TestAServerIsBehindAtItsStartOrWhenItStaysSo(t *testing.T) {
	var keys []identity.PublicKey
	for range 4 {
		keys = append(keys, identity.GenerateKey().Public())
	}
	committee, err := identity.NewCommittee(identity.Nonce{}, 1, keys)
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		tracker := NewTracker(committee, 0)
		report := func(count uint64, members ...identity.Member) {
			for _, m := range members {
				tracker.Report(m, []uint64{0, count, 0, 0})
			}
		}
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
