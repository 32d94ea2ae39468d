// Package changes tells watchers that a server has stored something.
package changes

import "sync"

// A Feed is safe for concurrent use. The zero value has had no change.
type Feed struct {
	mu     sync.Mutex
	stored uint64
	next   chan struct{}
}

// Publish announces a change that is synced, and that has stored so many records. That may be none.
func (f *Feed) Publish(records int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.stored += uint64(records)
	if f.next != nil {
		close(f.next)
		f.next = nil
	}
}

// Next returns a channel that the next change closes.
func (f *Feed) Next() <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.next == nil {
		f.next = make(chan struct{})
	}
	return f.next
}

// Stored returns how many records all changes have stored.
func (f *Feed) Stored() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.stored
}
