package client

import (
	"context"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Provenance is a leg that brought a record.
type Provenance struct {
	Deal DealID `json:"deal"`
	// Leg counts from 1.
	Leg   int                `json:"leg"`
	Party identity.PublicKey `json:"party"`
}

// trace fills in what the options ask for besides the bytes, of records in the order of their set or ledger. Index is
// that of a ledger's first.
func (c *Client) trace(
	ctx context.Context, o protocols.Object, options []ReadOption, index uint64, all []*Record,
) error {
	if err := c.describe(ctx, o, options, index, all); err != nil {
		return err
	}
	if !apply(options).deals || o.Kind == protocols.KindAppend {
		return nil
	}
	l := c.listing(o.Name, options)
	l.Limit = 0 // That is of records, and one may have many deals.
	records := map[protocols.Digest]*Record{}
	l.Ordered = o.Kind == protocols.KindOrder
	for i, r := range all {
		subject := protocols.Digest(r.ID)
		if l.Ordered {
			subject = protocols.IndexSubject(index + uint64(i))
		}
		l.Subjects = append(l.Subjects, subject)
		records[subject] = r
	}
	for f, err := range flatten(c.pages(ctx, l, ""), keep) {
		if err != nil {
			return err
		}
		if p := protocols.ProvenanceOf([]byte(f.Key)); records[p.Subject] != nil {
			records[p.Subject].Deals = append(records[p.Subject].Deals,
				Provenance{p.Leg.Deal, int(p.Leg.Number) + 1, p.Party})
		}
	}
	return nil
}
