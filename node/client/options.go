package client

import (
	"errors"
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

// WithJournal names the directory in which appends to single-writer ledgers are
// journalled and take turns. [Open] uses the home's. With none, the journal is in memory,
// and a crash in the middle of an append relies on what the servers remember.
func WithJournal(dir string) Option { return func(c *Client) { c.journals.Dir = dir } }

// WithClusterFile names the file that the client rewrites when the cluster's members change, if it exists. [Open] uses
// the home's.
func WithClusterFile(path string) Option { return func(c *Client) { c.clusterPath = path } }

// WithSharedKey says that other homes append to this key's single-writer ledgers too, in turn with this client. It then
// always asks where a ledger ends before it appends, which takes three more round trips.
func WithSharedKey() Option { return func(c *Client) { c.hasSharedKey = true } }

// WithWarnings passes what the user should know, but that is no error, to warn. By
// default it is logged.
func WithWarnings(warn func(message string)) Option { return func(c *Client) { c.warn = warn } }

// A WriteOption changes how a write is made.
type WriteOption func(*writeOptions)

type writeOptions struct {
	wait gset.Wait
	once string
}

func waitFor(wait gset.Wait) WriteOption { return func(o *writeOptions) { o.wait = wait } }

// WaitVisible is the default: the write returns once a quorum of servers has stored it, or all have promised to, and
// every later default read shows it.
func WaitVisible() WriteOption { return waitFor(gset.WaitVisible) }

// WaitStored returns once f+1 servers have stored the write. It cannot be lost,
// but a read that follows at once may not show it yet.
func WaitStored() WriteOption { return waitFor(gset.WaitStored) }

// WaitAccepted returns after one round trip, once 2f+1 servers have saved their
// endorsement. The write is then certain to be stored. It is for sets only.
func WaitAccepted() WriteOption { return waitFor(gset.WaitAccepted) }

// ParseWait returns the option that is called "visible", "stored" or "accepted".
func ParseWait(name string) (WriteOption, error) {
	if option := map[string]WriteOption{
		"visible": WaitVisible(), "stored": WaitStored(), "accepted": WaitAccepted(),
	}[name]; option != nil {
		return option, nil
	}
	return nil, invalid(errors.New("a write waits for visible, stored or accepted"))
}

// Once makes an append to an ordered ledger safe to repeat: another with the same key,
// token and records appends nothing twice, and returns the same indexes. That holds too if one of
// the two was cut short, so that its records only begin the other's. With other records, the same
// token makes a new append. Records from a channel are sent only as requests fill up, and when it closes.
func Once(token string) WriteOption { return func(o *writeOptions) { o.once = token } }

// A ReadOption changes how a read is made.
type ReadOption func(*readOptions)

type readOptions struct {
	consistency gset.Consistency
	after       gset.Key
	deals       bool
	details     bool
	caughtUp    bool
	limit       int
}

// Linearizable is the default: the read shows every write that was visible, and
// every record that a default read had shown, when it began.
func Linearizable() ReadOption { return func(o *readOptions) { o.consistency = gset.Linearizable } }

// Eventual reads with the paper's quorums. It does not wait for servers to agree,
// and shows only real records; but it may miss recent ones, even those that an
// earlier read showed.
func Eventual() ReadOption { return func(o *readOptions) { o.consistency = gset.Eventual } }

// After makes a read of a set, or of the list of deals, start just after an ID.
func After(id ID) ReadOption { return func(o *readOptions) { o.after = gset.Key(id[:]) } }

// Limit makes a read of a set, a ledger or the list of deals end after so many, and fetch no more than that. Zero
// means no limit. It does not apply to [Client.Watch] or [Ledger.Follow].
func Limit(count int) ReadOption { return func(o *readOptions) { o.limit = max(count, 0) } }

// WithDeals fills in each record's Deals, which takes one more round trip for each page.
func WithDeals() ReadOption { return func(o *readOptions) { o.deals = true } }

// WithDetails fills in each record's Authors and StoredBy, which takes one more round trip for each 1,024.
func WithDetails() ReadOption { return func(o *readOptions) { o.details = true } }

// WithCaughtUp makes [Client.Watch] yield one [Arrival] that has no record, and is CaughtUp.
func WithCaughtUp() ReadOption { return func(o *readOptions) { o.caughtUp = true } }

func apply[S any, O ~func(*S)](options []O) (settings S) {
	for _, option := range options {
		if option != nil {
			option(&settings)
		}
	}
	return settings
}
