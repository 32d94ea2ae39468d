package sim

import (
	"cmp"
	"encoding/json"
	"fmt"
	"go/parser"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A plant is a bug put into the production source, for one build only.
type plant struct {
	// correct and wrong are both expressions with no effects, or both statements.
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
		"../gset/rule.go", "committee.OneCorrect()", "committee.F()",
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
		"../ledger/book.go", "b.committee.Quorum()", "b.committee.Quorum()-1",
		"TestRandomLedgers", "strong prefix|consistency",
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
		"../helpers/helper.go", "s.tally.promised != s.terms.All()", "false",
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
		"../replica/replica.go", "!isCurrent", "false",
		"TestAnEchoFromBeforeAWipeCannotSplitASlotLater", "agreement|fence",
	},
	"a slow link on a liar's word": {
		"../internal/slowlink/slowlink.go", "g.committee.OneCorrect()", "g.committee.F()",
		"TestALiarThatDripsCannotPassForAThinLink", "progress",
	},
	"a slow link that is asked for everything twice": {
		"../replica/fetch.go", "r.link.AllowanceFor(identity.Member(i))", "0",
		"TestAServerCatchesUpOverAThinLinkInTwiceTheTimeThatTheBytesNeed", "thin link",
	},
	"an add that finishes on n−1 firm acceptances": {
		"../gset/write.go", "w.committee.N()", "w.committee.N()-1",
		"TestAnAddThatOneServerHasNotAcceptedHasNotFinished", "linearizability",
	},
	"a read that f omitters release": {
		"../internal/firm/reads.go", "k.committee.OneCorrect()", "k.committee.F()",
		"TestAnAddThatAllAcceptFirmlyNeedsNoBroadcastAndIsNeverMissed", "linearizability",
	},
	"a firm acceptance that is not saved": {
		"../internal/firm/firm.go", "k.state.SaveFirm(place)", "",
		"TestAFirmAddOutlastsARestart", "linearizability",
	},
	"a stale denial": {
		"../internal/firm/reads.go", "question > r.number", "question > 0",
		"TestADenialFromBeforeAReadDoesNotCountForIt", "linearizability",
	},
	"firm acceptances from different lives": {
		"../gset/write.go", "bytes.Equal(firmness, w.firmness)", "true",
		"TestAPromiseFromAnEarlierLifeFinishesNoAdd", "linearizability",
	},
	"a read that asks nobody": {
		"../internal/firm/reads.go", "len(awaited) == 0", "true",
		"TestAddsThatAreNeverStoredHoldUpNoReadAndOnlyTheirOwnKeys", "progress",
	},
	"an acceptance before the sync": {
		"../sim/server_test.go", "s.unsynced = append(s.unsynced, func() { respond(reply) })", "respond(reply); {}",
		"TestRandomSets", "save, then send",
	},
	"a ledger's length read without waiting": {
		"../replica/firm.go", "head.GetIndex() == 0", "false",
		"TestAppendsThatAllAcceptFirmlyNeedNoBroadcastAndAreNeverMissed", "linearizability",
	},
	"an append seconded only where it is allowed": {
		"../replica/linger.go", "r.isOwedSecond(e)", "false",
		"TestAFirmAppendIsSecondedWhereItIsNotAllowed", "progress",
	},
	"a rival that frees no read": {
		"../replica/fetch.go", "r.firm.OnRival(m.requests[0])", "",
		"TestARivalThatOnlyOneServerHoldsEndsTheWait", "progress",
	},
	"an append that is its own rival": {
		"../internal/firm/firm.go", "w.digest != r.Digest", "true",
		"TestAppendsThatAllAcceptFirmlyNeedNoBroadcastAndAreNeverMissed", "linearizability",
	},
	"a firm append past a gap": {
		"../internal/firm/firm.go", "k.followsTip(r)", "true",
		"TestAnAppendIsFirmOnlyIfTheEntryBeforeItIs", "firm",
	},
	"a parked append that stays parked": {
		"../replica/firm.go", "r.unpark(e, request)", "",
		"TestAFirmAppendIsSecondedOnceTheRivalBeforeItHasLost", "progress",
	},
	"testimony before a firm append is stored": {
		"../replica/serve.go", "!c.drained || !c.cleared", "!c.drained",
		"TestAWipedServerRecoversOnlyOnceItHasTheAppendsThatFinished", "recovered",
	},
	"a receipt with f signers": {
		"../receipt/receipt.go", "signers.Len() < committee.OneCorrect()", "signers.Len() < committee.F()",
		"TestLiarsCannotAddToWhatACorrectServerSays", "false receipt",
	},
	"an author that f name": {
		"../receipt/statement.go",
		"namers(signatures, author) >= committee.OneCorrect()", "namers(signatures, author) >= committee.F()",
		"TestLiarsCannotAddToWhatACorrectServerSays", "false author",
	},
	"stored by the fth earliest time": {
		"../receipt/statement.go", "times[committee.F()]", "times[max(committee.F()-1, 0)]",
		"TestLiarsCannotAddToWhatACorrectServerSays", "false time",
	},
	"as of the fth latest time": {
		"../receipt/statement.go", "len(times)-committee.OneCorrect()", "len(times)-committee.F()",
		"TestLiarsCannotAddToWhatACorrectServerSays", "false absence",
	},
	"a time from f+1 signers alone": {
		"../receipt/statement.go", "s.committee.MostlyCorrect()", "s.committee.OneCorrect()",
		"TestRandomEvidence", "progress",
	},
	"a catch-up quorum one too small": {
		"../gset/catchup.go", "c.committee.Quorum()", "c.committee.Quorum()-1",
		"TestAServerThatIsBehindVouchesForNothing", "false absence|false seal",
	},
	"a catch-up that leaves ordering out": {
		"../gset/catchup.go", "other.Height <= p.Height", "true",
		"TestAServerThatIsBehindInOrderingSealsNothing", "false seal",
	},
	"an absence that waits for no firm add": {
		"../replica/firm.go", "absence != nil", "false",
		"TestAFirmAddIsNeitherDeniedNorLeftOutOfASeal", "false absence",
	},
	"a mark that waits for no firm write": {
		"../replica/firm.go", "q.GetMark() != nil", "false",
		"TestAFirmAddIsNeitherDeniedNorLeftOutOfASeal", "false seal",
	},
	"an absence from the ordered store": {
		"../replica/query.go", "q.GetAbsence() != nil", "false",
		"TestNoShortExportIsSealed", "false absence",
	},
	"a cut below the floor": {
		"../replica/seal.go", "s.floor.Ahead(s.cut) > 0", "false",
		"TestNoShortExportIsSealed", "false seal.*kind 1",
	},
	"a ledger cut short": {
		"../replica/seal.go",
		"index <= view.Head(l).Length", "index <= view.Head(l).Length && l.Kind == protocols.KindOrder",
		"TestNoShortExportIsSealed", "false seal.*kind 2",
	},
	"a regrouped ledger cut short": {
		"../replica/seal.go", "e.Deliveries <= view.Deliveries(s.floor.Ahead(nil))", "false",
		"TestEntriesThatWereGroupedInSeveralWaysAreNotLeftOutOfASeal", "false seal",
	},
	"an ordered ledger cut short": {
		"../replica/seal.go", "uint64(e.Place) < s.ticket.GetOrderedFloor()", "false",
		"TestNoShortExportIsSealed", "false seal.*kind 3",
	},
	"a ticket that anyone can make": {
		"../replica/seal.go",
		"r.Key.Public().Verify(identity.PurposeTicket, r.Committee.Domain(), data[size:], identity.Signature(data))",
		"true",
		"TestNoShortExportIsSealed", "false seal",
	},
	"a plan that changes between steps": {
		"../replica/seal.go", "t.GetCut() == nil", "true",
		"TestNoShortExportIsSealed", "false seal",
	},
	"a ticket from before a wipe": {
		"../replica/seal.go", "s.floor.Ahead(stores.main.Progress(r.Committee).Cut()) > 0", "false",
		"TestATicketFromBeforeAWipeSealsNoShortExport", "false seal",
	},
	"a ticket from before a wipe, for ordered ledgers": {
		"../replica/seal.go", "t.GetOrderedFloor() > r.orderedSize()", "false",
		"TestATicketFromBeforeAWipeSealsNoShortExport", "false seal",
	},
	"an equivocation in two slots": {
		"../brb/equivocation.go", "a.Slot != b.Slot", "false",
		"TestAForgerFramesNobody", "framed",
	},
	"a page that f servers vouch for": {
		"../gset/stamps.go", "r.probe.committee.OneCorrect()", "r.probe.committee.F()",
		"TestAReadNamesForgersAndOmittersAndNoCorrectServer", "framed",
	},
	"no lock": {
		"../internal/tendermint/rules.go", "m.LockedRound = m.Round", "",
		"TestRandomOrdering", "locking",
	},
	"a lock forgotten at restart": {
		"../internal/tendermint/saved.go", "s.LockedRound = lockedRound", "_ = lockedRound",
		"TestRandomOrdering", "locking",
	},
	"a vote forgotten at restart": {
		"../internal/tendermint/saved.go", "s.Step = Step(saved.GetStep())", "",
		"TestRandomOrdering", "one vote",
	},
	"unlocking without proof": {
		// Any value's polka then passes for proof.
		"../internal/order/decision.go", "quorum.Digest != v.digest", "false",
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
		"../internal/tendermint/vote.go", "committee.Quorum()", "committee.MostlyCorrect()",
		"TestRandomOrdering", `n = 5.*(quorum|one round|certificates)`,
	},
	"a round that waits for those that have left it": {
		"../internal/tendermint/rules.go",
		"m.timers.precommit.running || !isQuorum(m.committee, voters|m.beyond(m.Round))",
		"m.timers.precommit.running || !isQuorum(m.committee, voters)",
		"TestRandomOrdering", "progress",
	},
	"an empty value": {
		"../internal/order/host.go", "v.Height <= h.filling()", "true",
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
		"../internal/order/pool.go", "age > requestLife && e.isReady", "false",
		"TestALeaderAndAClientCannotKeepARequestFromBeingWatched", "the victim",
	},
	"a needless answer that leaves its pull open": {
		"../internal/order/follower.go", "!answered || p.asked > m.chain.height", "!answered || !m.follower.catchingUp",
		"TestALiarCannotKeepAServerFromFetching", "behind",
	},
	"time that a liar can save up": {
		"../internal/order/follower.go", "max(m.peers[i].spent, p.spent-pullGrace)", "m.peers[i].spent",
		"TestALiarCannotSaveUpTimeToWaste", "behind",
	},
	"a commit in SmartBFT's log ignored": {
		"../internal/order/upgrade.go", "s.LockedRound = 0", "",
		"TestACommitInSmartBFTsLogBindsItsServer", "agreement",
	},
	"a cut signed by Q old members only": {
		"../internal/change/value.go",
		"a.Present()&^membersAmong(a.Old, signers) == 0", "membersAmong(a.Old, signers).Len() >= a.Old.Quorum()",
		"TestRandomChanges", "past the cut|consistency",
	},
	"a denial after signing the cut": {
		"../replica/members.go", "!hold.Stops", "true",
		"TestRandomChanges", "linearizability",
	},
	"no drain": {
		"../replica/members.go", "r.pool.Unsent() == 0", "true",
		"TestRandomChanges", "consistency|linearizability|deal liveness",
	},
	"an earlier attempt's cut replayed": {
		"../internal/change/value.go", "lineage.DigestOf(a.succession(cut))",
		"lineage.DigestOf((&attempt{Plan: a.Plan, starter: a.starter}).succession(cut))",
		"TestRandomChanges", "past the cut|consistency",
	},
	"an old epoch's batch counted in the new": {
		"../brb/batch.go", "err == nil",
		"err == nil && (committee.Epoch() == 0 || !committee.Key(b.Slot.Member).Verify(" +
			"identity.PurposeBatch, committee.ID(), b.Digest[:], identity.Signature(data)))",
		"TestRandomChanges", "validity|new incarnation|agreement",
	},
	"a promise dropped": {
		"../deal/promise.go", "committee = committee.At(p.Epoch())", "_ = p.Epoch()",
		"TestRandomChanges", "acceptance was refused|cannot carry",
	},
	"a removed key's vote for a deal": {
		"../deal/gate.go", "!g.isLatest(p.Coordinator)", "false",
		"TestRandomChanges", "deal safety|no allowed client",
	},
	"a coordinator's epoch that a target's new members do not inherit": {
		"../replica/archive.go", "r.Coordinators != nil", "false",
		"TestATargetsNewMembersCountNoFormerKeyOfACoordinator", "deal safety|no allowed client",
	},
	"a coordinator's epoch that f vouch for": {
		"../deal/coordinators.go", "by.Len() < members.OneCorrect()", "by.Len() < 1",
		"TestATargetsNewMembersCountNoFormerKeyOfACoordinator", "a leg was refused",
	},
	"a recovery that forgets an attempt": {
		"../internal/recovery/testimony.go", "t.attempts <= m.Attempts()", "true",
		"TestAMemberRecoversOnlyOnceItKnowsHowEachAttemptEnded", "one vote",
	},
	"a survey that ends on nothing": {
		"../replica/lessons.go", "len(past) > 0", "true",
		"TestALiarAndAnotherLearnerCannotKeepAMemberFromLearning", "progress",
	},
	"a thief's attempt": {
		"../internal/change/machine.go", "m.areStolen(heardFrom, a.starter)", "false",
		"TestAKeyThatAPlanMarksAsStolenStartsNoAttempt", "attempt after attempt",
	},
	"decisions that are dripped": {
		"../internal/order/epochs.go", "lesson.size() < fullAnswer", "false",
		"TestALiarCannotDripDecisionsToALearner", "progress",
	},
	"a member that signs as a learner": {
		"../replica/learner.go", "l.IsDone() && !l.isMember()", "l.IsDone()",
		"TestAMemberSignsNoCutWhileItIsALearner", "past the cut",
	},
	"deliveries that new members do not learn": {
		"../replica/deliveries.go", "l.replica.Carried(at.leg, at.index)", "_ = at",
		"TestADealStaysCompleteOnceItsTargetHasClosed", "deal liveness",
	},
	"a delivery that f vouch for": {
		"../replica/deliveries.go", "by.Len() >= l.config.Committee.OneCorrect()", "by.Len() > 0",
		"TestALiarCannotMakeNewMembersTakeALegForLanded", "deal safety",
	},
	"attempts with no limit": {
		"../internal/change/machine.go", "m.spent[a.budget()] < MaxAttempts", "true",
		"TestALiarCannotStartAttemptAfterAttempt", "attempt after attempt",
	},
	"a lesson that f vouch for": {
		"../replica/lessons.go", "by.Len() >= s.learner.config.Committee.OneCorrect()", "by.Len() > 0",
		"TestRandomChanges", "progress|past the cut",
	},
}

// firstSeeds skips the seeds that are known to miss a bug. It only saves time: the search goes on from there.
var firstSeeds = map[string]int{
	"a read quorum one too small":              260,
	"a member with no limit":                   229,
	"unlocking without proof":                  753,
	"unlocking on a proof older than the lock": 510,
	"a certificate that mixes rounds":          262,
	"an empty value":                           436,
	"a cut signed by Q old members only":       203,
	"a denial after signing the cut":           156,
}

// switches is added to each package that has a plant. The environment says which one is on.
const switches = `
import "os"

var planted = os.Getenv("BDSO_PLANT")

func either[T any](isWrong bool, wrong, correct T) T {
	if isWrong {
		return wrong
	}
	return correct
}
`

// TestPlantedBugsAreCaught shows that the simulator's checks can fail. It builds this package once more, through the
// go command's -overlay, with every bug behind a switch.
func TestPlantedBugsAreCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs the compiler")
	}
	t.Parallel()
	program := filepath.Join(t.TempDir(), "planted.test")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-overlay", overlay(t), "-o", program)
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for name, p := range plants {
		t.Run(name, func(t *testing.T) {
			run := exec.CommandContext(t.Context(), program, "-test.run", "^"+p.test+"$", "-seeds", "3000",
				"-first", fmt.Sprint(firstSeeds[name]))
			run.Env = append(os.Environ(), "BDSO_PLANT="+name, "GOMAXPROCS=1")
			out, err := run.CombinedOutput()
			failure := regexp.MustCompile(`seed \d+ .*(` + p.caught + `).*`).Find(out)
			if err == nil || failure == nil {
				t.Fatalf("the bug was not caught:\n%s", out)
			}
			t.Logf("%s", failure)
		})
	}
}

// switched returns the code that takes the place of the correct one.
func (p plant) switched(name string) string {
	if _, err := parser.ParseExpr(p.wrong); err == nil {
		return fmt.Sprintf("either(planted == %q, %s, %s)", name, p.wrong, p.correct)
	}
	return fmt.Sprintf("if planted == %q { %s } else { %s }", name, p.wrong, p.correct)
}

// overlay writes the changed sources, and returns the file that lists them.
func overlay(t *testing.T) string {
	t.Helper()
	sources := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(plants)) { // In one order, so that the build is cached.
		p := plants[name]
		original, err := os.ReadFile(p.file)
		source := cmp.Or(sources[p.file], string(original))
		if err != nil || strings.Count(source, p.correct) != 1 {
			t.Fatalf("%s must have %q once (%v)", p.file, p.correct, err)
		}
		sources[p.file] = strings.Replace(source, p.correct, p.switched(name), 1)
		dir := filepath.Dir(p.file)
		sources[filepath.Join(dir, "planted.go")] = "package " + filepath.Base(dir) + switches
	}
	replacements := map[string]string{}
	for file, source := range sources {
		replacements[file] = writeTemporary(t, []byte(source))
	}
	mapping, _ := json.Marshal(map[string]map[string]string{"Replace": replacements})
	return writeTemporary(t, mapping)
}

func writeTemporary(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
