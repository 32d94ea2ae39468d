package sim

import (
	"runtime/debug"
	"testing"
)

// TestMain lets the heap grow, as most of a run's time would otherwise go into collecting it.
func TestMain(m *testing.M) {
	debug.SetGCPercent(400)
	m.Run()
}
