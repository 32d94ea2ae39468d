package client

import (
	"cmp"
	"context"
	"iter"
	"sync"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

// Get yields a set's records in the order of their IDs' bytes, holding only a few
// pages in memory. An error ends it. A set that was never written is empty. Get is
// not a snapshot: records that are added meanwhile may or may not show.
func (c *Client) Get(ctx context.Context, set string, options ...ReadOption) iter.Seq2[Record, error] {
	name, err := parseName(set)
	if err != nil {
		return failed[Record](err)
	}
	return flatten(readAhead(ctx, func(ctx context.Context, yield func([]Record)) error {
		return c.readRecords(ctx, c.listing(name, options), apply(options).after, options, yield)
	}), keep)
}

// sharedPage is the size from which two servers are asked for half a page each.
const sharedPage = 512

// A part is some of a page's records. The first of them are being fetched, until done is closed.
type part struct {
	wanted []gset.Finding
	first  []Record
	err    error
	done   chan struct{}
}

// readRecords passes on, in order, the records of a listing that follow a key.
func (c *Client) readRecords(
	ctx context.Context, l gset.Listing, above gset.Key, options []ReadOption, yield func([]Record),
) error {
	var fetching sync.WaitGroup
	defer fetching.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for p, err := range readAhead(ctx, func(listing context.Context, yield func(*part)) error {
		for page, err := range c.pages(listing, l, above) {
			if err != nil {
				return err
			}
			for half := 0; len(page) > 0; half++ {
				p := &part{wanted: page, done: make(chan struct{})}
				if half == 0 && len(page) >= sharedPage {
					p.wanted = page[:len(page)/2]
				}
				fetching.Go(func() {
					defer close(p.done)
					p.first, p.err = c.fetch(ctx, l.Set, p.wanted, half, options)
				})
				page = page[len(p.wanted):]
				yield(p)
			}
		}
		return nil
	}) {
		if err == nil {
			err = c.finishPart(ctx, l.Set, p, options, yield)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) finishPart(
	ctx context.Context, set protocols.Name, p *part, options []ReadOption, yield func([]Record),
) error {
	<-p.done
	records := p.first
	err := p.err
	for wanted := p.wanted; err == nil; records, err = c.fetch(ctx, set, wanted, 0, options) {
		yield(records)
		wanted = wanted[len(records):]
		if len(wanted) == 0 {
			break
		}
	}
	return err
}

// IDs is like [Client.Get] without the records' bytes.
func (c *Client) IDs(ctx context.Context, set string, options ...ReadOption) iter.Seq2[ID, error] {
	name, err := parseName(set)
	if err != nil {
		return failed[ID](err)
	}
	return flatten(c.pages(ctx, c.listing(name, options), apply(options).after), func(f gset.Finding) (ID, bool) {
		return f.ID(), true
	})
}

// Has reports whether a set holds a record. With the default options, Add and Has
// are linearizable.
func (c *Client) Has(ctx context.Context, set string, id ID, options ...ReadOption) (bool, error) {
	found, err := c.locate(ctx, set, id, options)
	return len(found) > 0, err
}

// Fetch returns one record, or [ErrNotFound] if the set does not hold it.
func (c *Client) Fetch(ctx context.Context, set string, id ID, options ...ReadOption) (Record, error) {
	found, err := c.locate(ctx, set, id, options)
	if err != nil || len(found) == 0 {
		return Record{}, cmp.Or(err, ErrNotFound)
	}
	records, err := c.fetch(ctx, protocols.Name(set), found, 0, options)
	if err != nil {
		return Record{}, err
	}
	return records[0], nil
}

func (c *Client) locate(ctx context.Context, set string, id ID, options []ReadOption) ([]gset.Finding, error) {
	name, err := parseName(set)
	if err != nil {
		return nil, err
	}
	return c.find(ctx, c.listing(name, options), gset.Key(id[:]))
}
