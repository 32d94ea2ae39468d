package client

import (
	"context"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// A Receipt is at least f+1 servers' signatures that something is stored. It marshals to the JSON of
// a receipt file, and its Verify method needs only the cluster's committee.
type Receipt = receipt.Receipt

// ParseReceipt reads the JSON of one receipt. It does not verify it.
func ParseReceipt(text []byte) (*Receipt, error) {
	r, err := receipt.Parse(text)
	return r, invalid(err)
}

// Receipt returns a receipt for a record, or [ErrNotFound] if the set does not hold it.
func (c *Client) Receipt(ctx context.Context, set string, id ID) (*Receipt, error) {
	if has, err := c.Has(ctx, set, id); err != nil {
		return nil, err
	} else if !has {
		return nil, ErrNotFound
	}
	return only(c.Receipts(ctx, set, []ID{id}))
}

// Receipts returns a receipt for each record that has just been added. It needs only the
// right to write, and waits for the records to be stored: for one that is not, it times out.
func (c *Client) Receipts(ctx context.Context, set string, ids []ID) ([]*Receipt, error) {
	name, err := parseName(set)
	if err != nil {
		return nil, err
	}
	return c.attestRecords(ctx, protocols.Object{Kind: protocols.KindAdd, Name: name}, 0, ids)
}

// Receipt returns a receipt for an entry, or [ErrNotFound] if the ledger has none there.
func (l *Ledger) Receipt(ctx context.Context, index uint64) (*Receipt, error) {
	if length, err := l.Length(ctx); err != nil {
		return nil, err
	} else if index < 1 || index > length {
		return nil, ErrNotFound
	}
	entries, err := l.fetch(ctx, index, index)
	if err != nil {
		return nil, err
	}
	return only(l.Receipts(ctx, index, []ID{entries[0].ID}))
}

// Receipts is like [Client.Receipts], for entries that have just been appended from an index on.
func (l *Ledger) Receipts(ctx context.Context, first uint64, ids []ID) ([]*Receipt, error) {
	if l.err != nil {
		return nil, l.err
	}
	return l.client.attestRecords(ctx, l.object, first, ids)
}

func (c *Client) attestRecords(ctx context.Context, o protocols.Object, first uint64, ids []ID) ([]*Receipt, error) {
	claims := make([]receipt.Claim, len(ids))
	for i, id := range ids {
		claims[i] = receipt.ClaimOf(o, first+uint64(i), id)
	}
	return c.attest(ctx, claims...)
}

func (c *Client) attest(ctx context.Context, claims ...receipt.Claim) (receipts []*Receipt, _ error) {
	for some := range slices.Chunk(claims, receipt.MaxClaims) {
		attest, err := askWith(ctx, c, gatherSigners, func(committee *identity.Committee) *receipt.Attest {
			return receipt.NewAttest(committee, some)
		})
		if err != nil {
			return nil, err
		}
		receipts = append(receipts, attest.Receipts...)
	}
	return receipts, nil
}

func only(receipts []*Receipt, err error) (*Receipt, error) {
	if err != nil {
		return nil, err
	}
	return receipts[0], nil
}
