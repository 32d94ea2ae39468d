package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

// collectSooner lowers a server's peak memory. Most of its heap is the store's cache, which has
// no pointers, so collecting more often costs little.
func collectSooner() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
}

// collectLater lets a client's garbage grow by a fixed amount more, until undo is called. Its heap is
// so small that a long read would spend a tenth of its time collecting. The slice is never touched,
// and so takes no memory itself.
func collectLater() (undo func()) {
	ballast := make([]byte, 24<<20)
	return func() { runtime.KeepAlive(ballast) }
}
