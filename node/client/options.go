package client

import (
	"time"

	"github.com/bdso-project/bdso/protocols/gset"
)

// DefaultTimeout is how long a call may go without progress, unless
// [WithTimeout] says otherwise.
const DefaultTimeout = 30 * time.Second

// An Option sets a client up.
type Option func(*Client)

// WithTimeout sets how long a call may go without progress before it fails with
// [ErrNoQuorum]. Unlike a context's deadline, it never cuts a long import or read
// short.
func WithTimeout(d time.Duration) Option { return func(c *Client) { c.timeout = d } }

// A WriteOption says what a write waits for.
type WriteOption struct{ wait gset.Wait }

// WaitVisible is the default: the write returns once a quorum of servers has
// stored it, and every later default read shows it.
func WaitVisible() WriteOption { return WriteOption{gset.WaitVisible} }

// WaitStored returns once f+1 servers have stored the write. It cannot be lost,
// but a read that follows at once may not show it yet.
func WaitStored() WriteOption { return WriteOption{gset.WaitStored} }

// WaitAccepted returns after one round trip, once 2f+1 servers have saved their
// endorsement. The write is then certain to be stored. It is for sets only.
func WaitAccepted() WriteOption { return WriteOption{gset.WaitAccepted} }

// A ReadOption says how strong a read is.
type ReadOption struct{ consistency gset.Consistency }

// Linearizable is the default: the read shows every write that was visible, and
// every record that a default read had shown, when it began.
func Linearizable() ReadOption { return ReadOption{gset.Linearizable} }

// Eventual reads with the paper's quorums. It never waits for servers to agree,
// and shows only real records; but it may miss recent ones, even those that an
// earlier read showed.
func Eventual() ReadOption { return ReadOption{gset.Eventual} }

// last returns the option that counts: the last one, or else the default.
func last[O WriteOption | ReadOption](options []O) (option O) {
	if len(options) > 0 {
		return options[len(options)-1]
	}
	return option
}
