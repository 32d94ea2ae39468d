package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// A Ledger is a sequence of records, numbered from 1, that can only be appended to. One
// that was never written is empty. It is safe for concurrent use.
type Ledger struct {
	client *Client
	object protocols.Object
	// err is why the ledger cannot be used, if it cannot.
	err error
}

// An Entry is a record at its place in a ledger.
type Entry struct {
	Index uint64
	Record
}

// Ledger returns the client's own single-writer ledger of that name. Only its key can
// append to it, which needs no consensus.
func (c *Client) Ledger(name string) *Ledger { return c.LedgerOf(c.Key(), name) }

// LedgerOf returns any owner's single-writer ledger.
func (c *Client) LedgerOf(owner identity.PublicKey, name string) *Ledger {
	return c.ledger(protocols.KindAppend, owner, name)
}

// OrderedLedger returns an ordered ledger. Any key with access can append to it, and
// consensus among the servers orders the entries.
func (c *Client) OrderedLedger(name string) *Ledger {
	l := c.ledger(protocols.KindOrder, identity.PublicKey{}, name)
	if l.err == nil && !c.Cluster().Ordered() {
		l.err = invalid(errors.New("ordered ledgers are off in this cluster: " +
			"they need `ordered = true` in every cluster.toml"))
	}
	return l
}

func (c *Client) ledger(kind protocols.Kind, owner identity.PublicKey, text string) *Ledger {
	name, err := parseName(text)
	return &Ledger{c, protocols.Object{Kind: kind, Name: name, Owner: owner}, err}
}

// in returns the ledger as it is read in one epoch.
func (l *Ledger) in(committee *identity.Committee) ledger.Source {
	return ledger.Source{Committee: committee, Ledger: l.object}
}

func (l *Ledger) ordered() bool { return l.object.Kind == protocols.KindOrder }

// Length returns how many entries the ledger has.
func (l *Ledger) Length(ctx context.Context, options ...ReadOption) (uint64, error) {
	if l.err != nil {
		return 0, l.err
	}
	length, err := askAll(ctx, l.client, func(committee *identity.Committee) *ledger.Length {
		return l.in(committee).Length(apply(options).consistency)
	})
	if err != nil {
		return 0, err
	}
	return length.Result(), nil
}

// mark returns the hash of a stored entry, and the servers that vouch for it.
func (l *Ledger) mark(ctx context.Context, index uint64) (*ledger.Mark, error) {
	begin := func(committee *identity.Committee) *ledger.Mark { return l.in(committee).Mark(index) }
	if index == 0 {
		return begin(l.client.view().committee), nil
	}
	return askAll(ctx, l.client, begin)
}

func (l *Ledger) head(ctx context.Context) (ledger.Head, error) {
	length, err := l.Length(ctx)
	if err != nil {
		return ledger.Head{}, err
	}
	mark, err := l.mark(ctx, length)
	return mark.Head, err
}

// Get yields the entries from an index on (0 means 1), each checked against the hash
// chain. An error ends it. Of any two reads, by anyone, one is a prefix of the other.
func (l *Ledger) Get(ctx context.Context, from uint64, options ...ReadOption) iter.Seq2[Entry, error] {
	return flatten(readAhead(ctx, func(ctx context.Context, yield func([]Entry)) error {
		_, err := l.read(ctx, max(from, 1), uint64(apply(options).limit), options, yield)
		return err
	}), keep)
}

// Follow is like [Ledger.Get], but goes on to yield each new entry as the servers announce
// it, until the context ends.
func (l *Ledger) Follow(ctx context.Context, from uint64, options ...ReadOption) iter.Seq2[Entry, error] {
	return flatten(readAhead(ctx, func(ctx context.Context, yield func([]Entry)) (err error) {
		next := max(from, 1)
		return l.client.inEpoch(func(v *view) error {
			news := v.subscribe()
			defer news.close()
			for err = nil; err == nil; {
				next, err = l.read(ctx, next, 0, options, yield)
				if err == nil {
					err = news.await(ctx)
				}
			}
			return err
		})
	}), keep)
}

// read passes on the entries from next to the end, or up to a limit unless that is 0. It returns the index after them.
func (l *Ledger) read(
	ctx context.Context, next, limit uint64, options []ReadOption, yield func([]Entry),
) (uint64, error) {
	length, err := l.Length(ctx, options...)
	if limit > 0 && next <= length {
		length = min(length, next+limit-1)
	}
	if err != nil {
		return 0, err
	}
	return max(next, length+1), l.readRange(ctx, next, length, options, yield)
}

// readRange passes on entries that are known to be stored.
func (l *Ledger) readRange(ctx context.Context, next, last uint64, options []ReadOption, yield func([]Entry)) error {
	for next <= last {
		entries, err := l.fetch(ctx, next, min(last, next+gset.PageSize-1))
		if err != nil {
			return err
		}
		traced := make([]*Record, len(entries))
		for i := range entries {
			traced[i] = &entries[i].Record
		}
		if err := l.client.trace(ctx, l.object, options, next, traced); err != nil {
			return err
		}
		yield(entries)
		next += uint64(len(entries))
	}
	return nil
}

// fetch returns the stored entries first to last, or the first of them.
func (l *Ledger) fetch(ctx context.Context, first, last uint64) ([]Entry, error) {
	mark, err := l.mark(ctx, last)
	if err != nil {
		return nil, err
	}
	fetch := l.in(l.client.view().committee).Fetch(first, mark.Head)
	err = l.client.askOne(ctx, mark.Holders, 0, fetch)
	entries := make([]Entry, len(fetch.Records))
	for i, data := range fetch.Records {
		entries[i] = Entry{first + uint64(i), Record{ID: fetch.IDs[i], Data: data}}
	}
	return entries, err
}

// A Conflict is the proof that a ledger's owner has signed two entries for one index.
type Conflict struct {
	Entries [2]Entry
	// Requests are the two signed requests that hold the entries, as they travelled.
	Requests [2][]byte
}

// A conflict is often decided in favour of one entry a moment later. It is looked for
// conflictLooks times, conflictPause apart, before the ledger is taken for frozen.
const (
	conflictLooks = 3
	conflictPause = 300 * time.Millisecond
)

// Frozen returns the conflict that keeps a single-writer ledger from growing, or nil.
// The entries before it stay readable.
func (l *Ledger) Frozen(ctx context.Context) (*Conflict, error) {
	for looks := 1; !l.ordered(); looks++ {
		head, err := l.head(ctx)
		if err != nil {
			return nil, err
		}
		signed, err := askAll(ctx, l.client, func(committee *identity.Committee) *ledger.Signed {
			return l.in(committee).Conflict(head)
		})
		if err != nil || len(signed.Requests) < 2 {
			return nil, err
		}
		if looks == conflictLooks {
			return conflictOf(head.Length+1, signed.Requests), nil
		}
		sleep(ctx, conflictPause)
	}
	return nil, l.err
}

func conflictOf(index uint64, requests []protocols.VerifiedRequest) *Conflict {
	c := new(Conflict)
	for i, verified := range requests {
		r := verified.Request()
		at := int(index - r.First)
		c.Entries[i] = Entry{index, Record{ID: r.IDs[at], Data: r.Record(at)}}
		c.Requests[i] = r.Bytes
	}
	return c
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
