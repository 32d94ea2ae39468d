package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// A DealStatus is how far a deal has come, on the word of enough carriers to include a correct one.
type DealStatus struct {
	ID    DealID `json:"id"`
	Label string `json:"label"`
	// Complete says that every leg is in its target, where every later default read shows it.
	Complete bool        `json:"complete"`
	Legs     []LegStatus `json:"legs"`
}

// A LegStatus is how far one leg has come.
type LegStatus struct {
	Party     identity.PublicKey `json:"party"`
	Cluster   identity.ClusterID `json:"cluster"`
	Kind      ObjectKind         `json:"kind"`
	Name      string             `json:"name"`
	Record    ID                 `json:"record"`
	Accepted  bool               `json:"accepted"`
	Delivered bool               `json:"delivered"`
	// Index is the leg's place in its ordered ledger, once it is delivered.
	Index uint64 `json:"index,omitzero"`
	// Problem is what carriers say keeps the leg from its target.
	Problem string `json:"problem,omitempty"`
}

func statusOf(s deal.Status) DealStatus {
	status := DealStatus{ID: s.Terms.ID(), Label: s.Terms.Label, Complete: s.Complete()}
	for i, l := range s.Terms.Legs {
		status.Legs = append(status.Legs, LegStatus{
			Party: l.Party, Cluster: l.Target, Kind: objectKinds[l.Into.Kind], Name: string(l.Into.Name),
			Record:   l.Record,
			Accepted: s.Accepted.Has(i) || s.Delivered != 0, Delivered: s.Delivered.Has(i), Index: s.Indexes[i],
			Problem: s.Problems[i],
		})
	}
	return status
}

const (
	// doubtPatience is how long a status waits for servers that disagree to settle.
	doubtPatience = 500 * time.Millisecond
	// A deal's status is asked for after a pause that grows between these.
	minDealPoll = 2 * time.Millisecond
	maxDealPoll = 500 * time.Millisecond
)

// DealStatus returns how far a deal has come. A deal that nobody has accepted has a status too.
func (c *Client) DealStatus(ctx context.Context, d *Deal) (DealStatus, error) {
	t, err := c.Terms(d)
	if err != nil {
		return DealStatus{}, err
	}
	for began, pause := time.Now(), minDealPoll; ; pause *= 2 {
		s, settled, err := c.dealStatus(ctx, t, false)
		if err != nil {
			return DealStatus{}, err
		}
		if settled || s.Complete() || time.Since(began) > doubtPatience {
			return statusOf(s), nil
		}
		sleep(ctx, pause)
	}
}

func (c *Client) dealStatus(ctx context.Context, t *deal.Terms, whole bool) (s deal.Status, settled bool, err error) {
	if t.Helpers == nil {
		return c.inquire(ctx, t.ID(), t, whole)
	}
	board := deal.NewBoard(t)
	for record, err := range c.Get(ctx, string(t.Helpers.Set)) {
		if err != nil {
			return s, false, err
		}
		board.Read(record.Data)
	}
	return board.Status, true, nil
}

func (c *Client) inquire(
	ctx context.Context, id DealID, t *deal.Terms, whole bool,
) (s deal.Status, settled bool, err error) {
	inquiry, err := askAll(ctx, c, func(committee *identity.Committee) *deal.Inquiry {
		return deal.NewInquiry(committee, id, t, whole)
	})
	if err != nil {
		return s, false, err
	}
	s, settled = inquiry.Status()
	return s, settled, nil
}

// AwaitDeal yields a deal's status at once, and again each time that it changes. It ends with the
// status that is complete, or with an error. Other parties may take any time, so only the context
// bounds the wait.
func (c *Client) AwaitDeal(ctx context.Context, d *Deal) iter.Seq2[DealStatus, error] {
	t, err := c.Terms(d)
	if err != nil {
		return failed[DealStatus](err)
	}
	return readAhead(ctx, func(ctx context.Context, yield func(DealStatus)) error {
		var last DealStatus
		report := func(s deal.Status) (complete bool) {
			if status := statusOf(s); !slices.Equal(status.Legs, last.Legs) {
				last = status
				yield(status)
			}
			return last.Complete
		}
		if t.Helpers != nil {
			return c.awaitHelpers(ctx, t, report)
		}
		for pause := minDealPoll; ; pause = min(pause+pause/2, maxDealPoll) {
			if s, _, err := c.dealStatus(ctx, t, false); err != nil || report(s) {
				return err
			}
			sleep(ctx, pause)
		}
	})
}

func (c *Client) awaitHelpers(ctx context.Context, t *deal.Terms, report func(deal.Status) bool) error {
	now, _, err := c.dealStatus(ctx, t, false)
	if err != nil || report(now) {
		return err
	}
	board := deal.NewBoard(t)
	board.Status = now
	for arrival, err := range c.Watch(ctx, string(t.Helpers.Set), "") {
		board.Read(arrival.Data)
		if err != nil || report(board.Status) {
			return err
		}
	}
	return ctx.Err()
}

// Deals yields the deals that name this key and that some party has accepted, in the order of their
// IDs. Deals with helpers are not among them: the coordinator does not know those for deals.
func (c *Client) Deals(ctx context.Context, options ...ReadOption) iter.Seq2[DealStatus, error] {
	l := c.listing("", options)
	l.Deals = true
	return readAhead(ctx, func(ctx context.Context, yield func(DealStatus)) error {
		for id, err := range flatten(c.pages(ctx, l, apply(options).after), func(f gset.Finding) (DealID, bool) {
			return DealID(f.ID()), true
		}) {
			var s deal.Status
			if err == nil {
				s, _, err = c.inquire(ctx, id, nil, true)
			}
			if err != nil {
				return err
			}
			yield(statusOf(s))
		}
		return nil
	})
}

// DealReceipt returns the coordinator's receipt for a deal, or [ErrNotFound] if it is not complete.
func (c *Client) DealReceipt(ctx context.Context, d *Deal) (*Receipt, error) {
	if d.Helpers != nil {
		return nil, invalid(errors.New("a deal with helpers has no receipt of its own: " +
			"get one for each leg from its target"))
	}
	status, err := c.DealStatus(ctx, d)
	if err != nil {
		return nil, err
	} else if !status.Complete {
		return nil, fmt.Errorf("%w: the deal is not complete", ErrNotFound)
	}
	return only(c.attest(ctx, receipt.Claim{Kind: receipt.KindDeal, Deal: status.ID}))
}
