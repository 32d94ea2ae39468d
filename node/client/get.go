package client

import (
	"context"
	"iter"

	"github.com/bdso-project/bdso/identity"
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
		for page, err := range c.pages(ctx, c.listing(name, options)) {
			for err == nil && len(page) > 0 {
				var records []Record
				if records, err = c.fetch(ctx, name, page); err == nil {
					yield(records)
					page = page[len(records):]
				}
			}
			if err != nil {
				return err
			}
		}
		return nil
	}), func(r Record) (Record, bool) { return r, true })
}

// IDs is like [Client.Get] without the records' bytes.
func (c *Client) IDs(ctx context.Context, set string, options ...ReadOption) iter.Seq2[ID, error] {
	name, err := parseName(set)
	if err != nil {
		return failed[ID](err)
	}
	return flatten(c.pages(ctx, c.listing(name, options)), func(f gset.Finding) (ID, bool) { return f.ID(), true })
}

// Has reports whether a set holds a record. With the default options, Add and Has
// are linearizable.
func (c *Client) Has(ctx context.Context, set string, id ID, options ...ReadOption) (bool, error) {
	found, err := c.locate(ctx, set, id, options)
	return len(found) > 0, err
}

// Fetch returns the bytes of a record, or [ErrNotFound] if the set does not hold it.
func (c *Client) Fetch(ctx context.Context, set string, id ID, options ...ReadOption) ([]byte, error) {
	found, err := c.locate(ctx, set, id, options)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, ErrNotFound
	}
	records, err := c.fetch(ctx, protocols.Name(set), found)
	if err != nil {
		return nil, err
	}
	return records[0].Data, nil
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

// An ObjectKind says what a name stands for.
type ObjectKind string

// KindSet is the kind of a set.
const KindSet ObjectKind = "set"

// An Object is a set or a ledger that has been written to.
type Object struct {
	Kind ObjectKind
	Name string
	// Owner is zero unless the object has one writer.
	Owner identity.PublicKey
}

var objectKinds = map[protocols.Kind]ObjectKind{protocols.KindAdd: KindSet}

// List yields what the client's key may read, by name.
func (c *Client) List(ctx context.Context, options ...ReadOption) iter.Seq2[Object, error] {
	return flatten(c.pages(ctx, c.listing("", options)), func(f gset.Finding) (Object, bool) {
		o, err := protocols.ParseObjectKey(f.Key)
		kind, known := objectKinds[o.Kind] // A later version may have more kinds.
		return Object{Kind: kind, Name: string(o.Name), Owner: o.Owner}, known && err == nil
	})
}

func failed[T any](err error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var zero T
		yield(zero, err)
	}
}

// flatten yields each element of each page that convert keeps.
func flatten[In, Out any](pages iter.Seq2[[]In, error], convert func(In) (Out, bool)) iter.Seq2[Out, error] {
	return func(yield func(Out, error) bool) {
		for page, err := range pages {
			if err != nil {
				failed[Out](err)(yield)
				return
			}
			for _, element := range page {
				if out, keep := convert(element); keep && !yield(out, nil) {
					return
				}
			}
		}
	}
}
