// Package pace makes work arrive in company under load. A system call, a wake-up or a sync costs
// as much as dozens of requests do, and a goroutine that runs as soon as it has one request pays
// that for each.
package pace

import "time"

const (
	// busy is the backlog from which there is any wait.
	busy = 64
	// perRequest is a small part of what a request costs, so the wait is a small part of the time
	// that the backlog takes anyway.
	perRequest = 2 * time.Microsecond
	longest    = 2 * time.Millisecond
)

// Gather waits for more work, in proportion to the requests that are under way. With few it returns at once.
func Gather(backlog int) {
	if backlog >= busy {
		time.Sleep(min(time.Duration(backlog)*perRequest, longest))
	}
}
