package sim

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// A plant is a bug put into the production source, for one build only.
type plant struct {
	file, correct, wrong string
	// test is the test that must catch it, with a message that matches caught.
	test, caught string
}

var plants = map[string]plant{
	"an echo quorum one too small": {
		"../brb/rules.go", "count >= m.committee.Quorum()", "count >= m.committee.Quorum()-1",
		"TestRandomSets", "agreement|termination",
	},
	"a vote counted twice": {
		"../brb/rules.go", "return c.voters.Len()", "return c.voters.Len() + 1", // The latest vote counts double.
		"TestRandomSets", "agreement|termination",
	},
	"f endorsements for f+1": {
		"../gset/rule.go", ">= committee.OneCorrect()", ">= committee.F()",
		"TestRandomSets", "no allowed client added",
	},
	"an echo sent before it is saved": {
		"../brb/rules.go", "m.log.SaveEcho(b)", "", // It is then saved only on delivery.
		"TestRandomSets", "before saving its batch",
	},
	"a supplied add endorsed unchecked": {
		"../replica/linger.go", "request.Verify(r.committee.ID()) == nil", "true",
		"TestAnAddWithAWrongSignatureIsNeverEndorsed", "no allowed client added",
	},
	"a ledger's threshold one too small": {
		"../ledger/book.go", ">= b.committee.Quorum()", ">= b.committee.Quorum()-1",
		"TestRandomLedgers", "strong prefix",
	},
	"a gate that needs one vote too few": {
		"../deal/parcel.go", "p.Coordinator.OneCorrect()", "p.Coordinator.F()",
		"TestRandomDeals", "deal safety|no allowed client",
	},
	"a read quorum one too small": {
		"../gset/probe.go", "return committee.Quorum()", "return committee.Quorum() - 1",
		"TestRandomSets", "linearizability|consistency",
	},
	"a helper that votes with no promises": {
		"../helpers/helper.go", "s.tally.promised != s.terms.All() || ", "",
		"TestRandomHelpers", "half a deal",
	},
	"a party that signs on t promises": {
		"../helpers/poll.go", "promises < oneCorrect(p.terms)", "promises < oneCorrect(p.terms)-1",
		"TestRandomHelpers", "no correct helper",
	},
	"a member with no limit": {
		"../replica/fetch.go", "r.pool.Debt(why.member)+request.Cost() <= room", "room >= 0",
		"TestRandomHistories", "disk",
	},
	"a server that risks more than it can be charged": {
		"../replica/endorse.go", "!isFree && !r.reckless && !r.pool.MaySponsor(e)", "false",
		"TestRestartsDoNotLetAServerRunUpADebt", "backlog|progress",
	},
	"requests that are never parked": {
		"../replica/linger.go", "r.pool.Cost() > 2*r.budgets.Own", "false",
		"TestRandomHistories", "memory",
	},
	"a parked endorsement that does not bind": {
		"../internal/appends/tracker.go", "t.bind(e.Object, run)", "",
		"TestAServerSecondsNoRivalOfAParkedEndorsement", "strong prefix",
	},
	"a witness too few": {
		"../internal/recovery/machine.go", "witnesses >= Witnesses(m.Committee)",
		"witnesses >= Witnesses(m.Committee)-1",
		"TestRecoveryTakesEnoughWitnesses", "witnesses",
	},
	"an earlier life that is not fenced off": {
		"../replica/replica.go", "if !isCurrent {", "if !isCurrent && false {",
		"TestAnEchoFromBeforeAWipeCannotSplitASlotLater", "agreement|fence",
	},
	"no lock": {
		"../internal/tendermint/rules.go", "m.LockedRound = m.Round", "",
		"TestRandomOrdering", "locking",
	},
	"a lock forgotten at restart": {
		"../internal/order/saved.go", "s.LockedRound = lockedRound", "_ = lockedRound",
		"TestRandomOrdering", "locking",
	},
	"a vote forgotten at restart": {
		"../internal/order/saved.go", "s.Step = tendermint.Step(saved.GetStep())", "",
		"TestRandomOrdering", "one vote",
	},
	"unlocking without proof": {
		// Any value's polka then passes for proof.
		"../internal/order/decision.go", " || quorum.Digest != v.digest", "",
		"TestRandomOrdering", "locking|quorum",
	},
	"unlocking on a proof older than the lock": {
		"../internal/tendermint/rules.go", "m.LockedRound <= p.Proof.Round || m.Locked == digest", "true",
		"TestRandomOrdering", "locking",
	},
	"a certificate that mixes rounds": {
		"../internal/tendermint/vote.go", "message = binary.BigEndian.AppendUint32(message, uint32(v.Round))", "",
		"TestRandomOrdering", "one round",
	},
	"prevotes not forwarded": {
		"../internal/tendermint/timers.go", "m.forwardPolka()", "",
		"TestALiarCannotKeepTwoServersLockedOnDifferentValues", "after 10m0s: progress",
	},
	"a quorum of 2f+1": {
		"../internal/tendermint/vote.go", ">= committee.Quorum()", ">= committee.MostlyCorrect()",
		"TestRandomOrdering", `n = 5.*(quorum|one round|certificates)`,
	},
	"a round that waits for those that have left it": {
		"../internal/tendermint/rules.go",
		"m.timers.precommit.running || !isQuorum(m.committee, voters|m.beyond(m.Round))",
		"m.timers.precommit.running || !isQuorum(m.committee, voters)",
		"TestRandomOrdering", "progress",
	},
	"an empty value": {
		"../internal/order/host.go", "return v.Height <= h.filling()", "return true",
		"TestRandomOrdering", "has no request",
	},
	"a request proposed again": {
		"../internal/order/host.go", "!slices.ContainsFunc(v.requests, h.applied)", "!slices.Contains(v.requests, nil)",
		"TestALyingLeaderCannotFillDisks", "repeats a request",
	},
	"a censor that keeps its turn": {
		"../internal/order/overdue.go", "w.ignored++", "w.ignored = 0",
		"TestALeaderThatLeavesARequestOutLosesItsTurn", "the censored request",
	},
	"a leader with no room for what it is judged by": {
		"../internal/order/host.go", "h.takeOverdue(s)", "",
		"TestAClientCannotDeposeACorrectLeader", "deposed",
	},
	"a ready request that loses its place": {
		"../internal/order/pool.go", "case age > requestLife && e.isReady:", "case false:",
		"TestALeaderAndAClientCannotKeepARequestFromBeingWatched", "the victim",
	},
	"a needless answer that leaves its pull open": {
		"../internal/order/follower.go", "!answered || p.asked > m.chain.height", "!answered || !m.follower.catchingUp",
		"TestALiarCannotKeepAServerFromFetching", "behind",
	},
	"time that a liar can save up": {
		"../internal/order/follower.go", "max(m.peers[i].spent, p.spent-pullGrace)", "m.peers[i].spent + 0",
		"TestALiarCannotSaveUpTimeToWaste", "behind",
	},
	"a commit in SmartBFT's log ignored": {
		"../internal/order/upgrade.go", "s.LockedRound = 0", "",
		"TestACommitInSmartBFTsLogBindsItsServer", "agreement",
	},
}

// TestPlantedBugsAreCaught shows that the simulator's checks can fail. It rebuilds
// this package with each bug, through the go command's -overlay.
func TestPlantedBugsAreCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs the compiler")
	}
	for name, p := range plants {
		t.Run(name, func(t *testing.T) {
			out, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", p.overlay(t), "-run",
				"^"+p.test+"$", ".", "-seeds", "3000").CombinedOutput()
			failure := regexp.MustCompile(`seed \d+ .*(` + p.caught + `).*`).Find(out)
			if err == nil || failure == nil {
				t.Fatalf("the bug was not caught:\n%s", out)
			}
			t.Logf("%s", failure)
		})
	}
}

func (p plant) overlay(t *testing.T) string {
	t.Helper()
	source, err := os.ReadFile(p.file)
	if err != nil || strings.Count(string(source), p.correct) != 1 {
		t.Fatalf("%s must have %q once (%v)", p.file, p.correct, err)
	}
	planted := filepath.Join(t.TempDir(), "planted.go")
	overlay := filepath.Join(t.TempDir(), "overlay.json")
	mapping, _ := json.Marshal(map[string]map[string]string{"Replace": {p.file: planted}})
	for path, data := range map[string]string{
		planted: strings.Replace(string(source), p.correct, p.wrong, 1), overlay: string(mapping),
	} {
		if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return overlay
}
