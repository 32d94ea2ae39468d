package main

import (
	"fmt"
	"slices"
	"testing"

	"github.com/bdso-project/bdso/node/bench"
)

// The figures are not judged, only that each run happens and reads back what it wrote.
func TestBenchMeasuresARunningCluster(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 4, "--ordered")
	var ran []string
	for _, r := range decodeLines[bench.Result](t, c.must("bench", "--running", "--work", "signed,shared,import",
		"--records", "500", "--runs", "2", "--json")) {
		ran = append(ran, fmt.Sprint(r.Work, " ", r.System))
		if r.PerSecond <= 0 || r.Runs != 2 {
			t.Errorf("%+v", r)
		}
	}
	want := []string{
		"signed set", "signed ordered", "signed set", "signed ordered", "shared set", "shared ordered", "shared set",
		"shared ordered",
		"import set", "import ordered", "import ledger",
	}
	if !slices.Equal(ran, want) || len(splitLines(c.must("ls", "--json"))) != 22 {
		t.Errorf("it ran %q", ran)
	}
	for _, bad := range [][]string{
		{"--work", "pause", "--running"}, {"--work", "nothing"}, {"--size", "1"}, {"--runs", "0"},
	} {
		if result := c.run(append([]string{"bench"}, bad...)...); result.code != 2 {
			t.Errorf("%v: %+v", bad, result)
		}
	}
}
