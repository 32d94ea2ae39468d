// Package memcap lets a test cap the memory that a decoder takes.
package memcap

import (
	"runtime"
	"testing"
)

// Check fails the test if decode allocates more than limit bytes, garbage included.
//
// The count is the whole process's, so the test must not run in parallel with others. Tables that are
// built on first use count too, so decode gets three tries, and must do the same each time.
func Check(t testing.TB, limit int, decode func()) {
	t.Helper()
	var before, after runtime.MemStats
	for range 3 {
		runtime.ReadMemStats(&before)
		decode()
		runtime.ReadMemStats(&after)
		if after.TotalAlloc-before.TotalAlloc <= uint64(limit) {
			return
		}
	}
	t.Fatalf("decoding allocated %d bytes, and the cap is %d", after.TotalAlloc-before.TotalAlloc, limit)
}
