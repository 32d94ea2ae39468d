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

// These are what the heap of a client, and of a server, is made to seem larger by.
const (
	clientBallast = 24 << 20
	serverBallast = 48 << 20
)

// collectLater lets garbage grow by a fixed amount more, until undo is called. With a small heap, a tenth of the time
// would go on collecting. The slice is never touched, and so takes no memory itself.
func collectLater(bytes int) (undo func()) {
	ballast := make([]byte, bytes)
	return func() { runtime.KeepAlive(ballast) }
}
