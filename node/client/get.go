package client

import (
	"cmp"
	"context"
	"iter"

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

// readRecords passes on, in order, the records of a listing that follow a key.
func (c *Client) readRecords(ctx context.Context, l gset.Listing, above gset.Key, options []ReadOption, yield func([]Record)) error {
	for page, err := range c.pages(ctx, l, above) {
		for err == nil && len(page) > 0 {
			var records []Record
			if records, err = c.fetch(ctx, l.Set, page, options); err == nil {
				yield(records)
				page = page[len(records):]
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// IDs is like [Client.Get] without the records' bytes.
func (c *Client) IDs(ctx context.Context, set string, options ...ReadOption) iter.Seq2[ID, error] {
	name, err := parseName(set)
	if err != nil {
		return failed[ID](err)
	}
	return flatten(c.pages(ctx, c.listing(name, options), apply(options).after), func(f gset.Finding) (ID, bool) { return f.ID(), true })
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
	records, err := c.fetch(ctx, protocols.Name(set), found, options)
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
	read := c.listing(name, options).Find(gset.Key(id[:]))
	_, err = c.run(ctx, c.askAll(), read)
	return read.Found(), err
}
