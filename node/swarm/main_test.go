package swarm

import (
	"flag"
	"runtime"
	"strconv"
	"testing"
)

// TestMain runs more tests at once than there are processors, as they mostly wait. The command line can still say.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0)))
	m.Run()
}

// long marks a test that takes several seconds.
func long(t *testing.T) {
	if testing.Short() {
		t.Skip("-short leaves it out")
	}
}
