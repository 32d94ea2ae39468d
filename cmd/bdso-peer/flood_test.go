//go:build linux

package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

var floodTime = flag.Duration("flood", 0, "how long TestMemoryStaysFlatUnderAFlood measures for")

// residentMiB returns the memory of a process.
func (c *cluster) residentMiB(name string) int {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", c.running[name].Process.Pid))
	check(c.t, err)
	var size, pages int
	_, err = fmt.Sscan(string(text), &size, &pages)
	check(c.t, err)
	return pages * os.Getpagesize() >> 20
}

func TestMemoryStaysFlatUnderAFlood(t *testing.T) {
	t.Parallel()
	if *floodTime == 0 {
		t.Skip("it is a long test: give -flood 1m")
	}
	for n, liars := range map[int][]string{4: {"s4"}, 7: {"s6", "s7"}} {
		t.Run(fmt.Sprint(n, " servers"), func(t *testing.T) {
			c := initCluster(t, n)
			correct := c.names[:n-len(liars)]
			c.serve(correct...)
			for _, name := range liars {
				c.spawn(name, "swarm", "--dir", string(c.dir), "--only", name, "--byzantine", name+"=flood")
			}
			// peaks[i] is the most that any correct server used in the ith quarter.
			var peaks [4]int
			var added []string
			for began := time.Now(); time.Since(began) < *floodTime; {
				quarter := 4 * time.Since(began) / *floodTime % 4
				added = append(added, fmt.Sprint("record ", len(added)))
				c.must("add", "s", added[len(added)-1])
				c.expectSet("s", added)
				for _, name := range correct {
					peaks[quarter] = max(peaks[quarter], c.residentMiB(name))
				}
			}
			t.Logf("peak MiB by quarter: %s, with %d adds and gets", strings.Trim(fmt.Sprint(peaks), "[]"), len(added))
			// In the first half, caches fill and the liar spends its budget.
			if early, late := slices.Max(peaks[:2]), slices.Max(peaks[2:]); late > early+early/5 || late > 400 {
				t.Errorf("memory grew from %d MiB to %d MiB", early, late)
			}
		})
	}
}
