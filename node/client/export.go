package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/exportfile"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// ExportOptions says what to export. The zero value is all that the key may read.
type ExportOptions struct {
	// Each NAME picks the sets and ledgers that have it, and each OWNER/NAME one single-writer ledger. One that picks
	// nothing is [ErrNotFound].
	Names []string
	// Progress, if it is set, is told how many records have been written, of how many.
	Progress func(done, total uint64)
}

// Export writes sets and ledgers as JSON Lines, in bounded memory. The last line, which it also returns, is the
// servers' seal: that the export holds only stored records, and every default write to its sets and ledgers that had
// finished by some time.
func (c *Client) Export(ctx context.Context, out io.Writer, o ExportOptions) (seal *Receipt, _ error) {
	choice, err := exportfile.Choose(o.Names)
	if err != nil {
		return nil, invalid(err)
	}
	plan := receipt.Plan{Whole: len(o.Names) == 0}
	err = c.inEpoch(func(v *view) error {
		seal, err = c.planExport(ctx, v, choice, &plan)
		return err
	})
	if err != nil {
		return nil, err
	}
	w := exportfile.NewWriter(out, c.id, identity.PublicKey{})
	var done uint64
	for _, part := range plan.Parts {
		for records, err := range readAhead(ctx, c.partReader(&gset.Delta{Until: plan.Cut, Epoch: seal.Epoch}, part)) {
			for _, r := range records {
				err = cmp.Or(err, w.Record(part.Object, r.ID, r.Data))
			}
			if err != nil {
				return nil, err
			}
			done += uint64(len(records))
			if o.Progress != nil {
				o.Progress(done, seal.Count)
			}
		}
	}
	return seal, w.Close(seal)
}

// planExport fills a plan in, and has it sealed.
func (c *Client) planExport(
	ctx context.Context, v *view, choice *exportfile.Choice, plan *receipt.Plan,
) (_ *Receipt, err error) {
	mark := gset.NewMark(v.committee)
	if _, err := v.run(ctx, v.askAll(), mark); err != nil {
		return nil, err
	}
	plan.Cut = mark.Point.Cut
	plan.Parts, err = c.chooseParts(ctx, choice)
	if err != nil {
		return nil, err
	}
	seal, err := v.seal(ctx, *plan, mark.Tickets)
	if !errors.Is(err, ErrDenied) || !plan.Whole {
		return seal, err
	}
	c.warn("this key may not read every set and ledger, so the export and its seal cover only those that it may")
	plan.Whole = false
	return v.seal(ctx, *plan, mark.Tickets)
}

func (c *Client) ledgerAt(o protocols.Object) *Ledger { return &Ledger{client: c, object: o} }

func (c *Client) chooseParts(ctx context.Context, choice *exportfile.Choice) (parts []receipt.Part, _ error) {
	for listed, err := range c.List(ctx) {
		if err != nil {
			return nil, err
		}
		part := receipt.Part{Object: listed.object()}
		if !choice.Picks(part.Object) {
			continue
		}
		if part.Kind != protocols.KindAdd {
			part.Length, err = c.ledgerAt(part.Object).Length(ctx)
		}
		if err != nil {
			return nil, err
		}
		parts = append(parts, part)
	}
	if err := choice.Unmatched(); err != nil {
		return nil, fmt.Errorf("%w: %w that this key may read", ErrNotFound, err)
	}
	return parts, nil
}

// seal gives further servers as long again as the first f+1 have taken, so that no liar chooses the seal's time.
func (v *view) seal(ctx context.Context, plan receipt.Plan, tickets map[identity.Member][]byte) (*Receipt, error) {
	began := time.Now()
	seal := receipt.NewSeal(v.committee, plan, tickets)
	p := v.askAll()
	p.Progress = seal.Progress
	if _, err := v.run(ctx, p, seal); err != nil {
		return nil, err
	}
	seal.Need = v.committee.MostlyCorrect()
	p.Timeout = signerGrace + time.Since(began)
	_, _ = v.run(ctx, p, seal) // Without them the seal is as true.
	return seal.Receipt(), nil
}

func (c *Client) partReader(sealed *gset.Delta, part receipt.Part) func(context.Context, func([]Record)) error {
	return func(ctx context.Context, yield func([]Record)) error {
		if part.Kind == protocols.KindAdd {
			l := c.listing(part.Name, []ReadOption{Eventual()}) // Correct servers list a cut alike.
			l.Delta = sealed
			return c.readRecords(ctx, l, "", nil, yield)
		}
		return c.ledgerAt(part.Object).readRange(ctx, 1, part.Length, nil, func(entries []Entry) {
			records := make([]Record, len(entries))
			for i, e := range entries {
				records[i] = e.Record
			}
			yield(records)
		})
	}
}
