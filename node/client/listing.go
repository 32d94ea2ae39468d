package client

import (
	"cmp"
	"context"
	"iter"
	"math"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

func (c *Client) listing(set protocols.Name, options []ReadOption) gset.Listing {
	o := apply(options)
	return gset.Listing{Consistency: o.consistency, Set: set, PageSize: gset.PageSize, Limit: o.limit}
}

// pageOf returns how to begin the read of a page in any epoch.
func pageOf(l gset.Listing, above gset.Key) func(*identity.Committee) *gset.Read {
	return func(committee *identity.Committee) *gset.Read {
		l.Committee = committee
		return l.Page(above)
	}
}

// find looks keys up in a listing.
func (c *Client) find(ctx context.Context, l gset.Listing, keys ...gset.Key) ([]gset.Finding, error) {
	read, err := askAll(ctx, c, func(committee *identity.Committee) *gset.Read {
		l.Committee = committee
		return l.Find(keys...)
	})
	return read.Found(), err
}

// pages yields the keys that are in, a page at a time, up to the listing's limit. It reads one page ahead.
func (c *Client) pages(ctx context.Context, l gset.Listing, above gset.Key) iter.Seq2[[]gset.Finding, error] {
	return readAhead(ctx, func(ctx context.Context, yield func([]gset.Finding)) error {
		left := cmp.Or(l.Limit, math.MaxInt)
		for more := true; more && left > 0; {
			read, err := askAll(ctx, c, func(committee *identity.Committee) *gset.Read {
				l.Committee = committee
				return l.Page(above)
			})
			if err != nil {
				return err
			}
			read.Lies(func(m identity.Member, kind protocols.LieKind) { c.observations.note(l.Committee.Key(m), kind) })
			found := read.Found()
			yield(found[:min(len(found), left)])
			left -= len(found)
			above, more = read.Next()
		}
		return nil
	})
}

// readAhead runs produce in a goroutine of its own, one value ahead of the caller.
func readAhead[T any](ctx context.Context, produce func(ctx context.Context, yield func(T)) error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		values := make(chan T)
		var err error
		go func() {
			defer close(values)
			err = produce(ctx, func(value T) { values <- value })
		}()
		defer func() {
			cancel()
			for range values { // Lets the producer see that it is cancelled.
				continue
			}
		}()
		for value := range values {
			if !yield(value, nil) {
				return
			}
		}
		if err != nil {
			var zero T
			yield(zero, err)
		}
	}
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

func keep[T any](value T) (T, bool) { return value, true }
