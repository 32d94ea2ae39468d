package main

import (
	"fmt"
	"runtime"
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
		{"--work", "clients", "--running"}, {"--work", "degraded", "--running"}, {"--work", "idle", "--running"},
	} {
		if result := c.run(append([]string{"bench"}, bad...)...); result.code != 2 {
			t.Errorf("%v: %+v", bad, result)
		}
	}
}

func TestBenchReportsEachRowOnAThrowawayCluster(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("-short leaves processes to the scripts")
	}
	hasLatency := func(r bench.Result) bool { return r.P50Millis > 0 && r.P99Millis >= r.P50Millis }
	for _, work := range []struct {
		name    string
		flags   []string
		rows    []string
		isSound func(bench.Result) bool
	}{
		{
			name:    "latency",
			flags:   []string{"--records", "3"},
			rows:    []string{"set visible", "set accepted", "ordered visible", "ledger visible"},
			isSound: hasLatency,
		},
		{
			name:  "degraded",
			flags: []string{"--records", "3", "--delay", "2ms"},
			rows: []string{
				"set killed", "ordered killed", "ledger killed", "set frozen", "ordered frozen", "ledger frozen",
			},
			isSound: func(r bench.Result) bool { return r.P50Millis >= 4 }, // No write beats a round trip.
		},
		{
			name:    "clients",
			flags:   []string{"--records", "400"},
			rows:    []string{"set ", "ordered "},
			isSound: func(r bench.Result) bool { return hasLatency(r) && r.PerSecond > 0 && r.InFlight == 200 },
		},
		{
			name:    "idle",
			flags:   []string{"--records", "1000"},
			rows:    []string{"server "},
			isSound: func(r bench.Result) bool { return r.IdlePercent > 0 && r.Records == 0 },
		},
	} {
		t.Run(work.name, func(t *testing.T) {
			if work.name == "idle" && runtime.GOOS != "linux" {
				t.Skip("it needs Linux's /proc")
			}
			args := append([]string{"bench", "--work", work.name, "--runs", "1", "--json"}, work.flags...)
			var rows []string
			for _, r := range decodeLines[bench.Result](t, initCluster(t, 1).must(args...)) {
				rows = append(rows, fmt.Sprint(r.System, " ", r.Variant))
				if r.Work != work.name || !work.isSound(r) {
					t.Errorf("%+v", r)
				}
			}
			if !slices.Equal(rows, work.rows) {
				t.Errorf("it ran %q", rows)
			}
		})
	}
}
