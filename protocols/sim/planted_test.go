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
		"../brb/rules.go", "v.Digest) >= m.committee.Quorum()", "v.Digest) >= m.committee.Quorum()-1",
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
		"../replica/linger.go", "return request.Verify(r.committee.ID())", "return nil",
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
}

// TestPlantedBugsAreCaught shows that the simulator's checks can fail. It rebuilds
// this package with each bug, through the go command's -overlay.
func TestPlantedBugsAreCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs the compiler")
	}
	for name, p := range plants {
		t.Run(name, func(t *testing.T) {
			out, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", p.overlay(t), "-run", "^"+p.test+"$", ".", "-seeds", "3000").CombinedOutput()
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
	planted, overlay := filepath.Join(t.TempDir(), "planted.go"), filepath.Join(t.TempDir(), "overlay.json")
	mapping, _ := json.Marshal(map[string]map[string]string{"Replace": {p.file: planted}})
	for path, data := range map[string]string{planted: strings.Replace(string(source), p.correct, p.wrong, 1), overlay: string(mapping)} {
		if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return overlay
}
