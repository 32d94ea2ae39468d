package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/helpers"
)

func (c *Client) prepareWithHelpers(ctx context.Context, d *Deal, t *deal.Terms) (*Offer, error) {
	board := deal.NewBoard(t)
	poll := helpers.NewPoll(t, rand.Uint64()|1)
	began := time.Now()
	for record, err := range c.Get(ctx, string(t.Helpers.Set)) {
		if err != nil {
			return nil, err
		}
		board.Read(record.Data)
		poll.Read(record.Data)
	}
	// The wait for answers goes through the set again, and a large set must not use up the timeout.
	patience := c.timeout + 2*time.Since(began)

	o := &Offer{client: c, deal: d, terms: t, accepted: board.Accepted}
	if err := o.gather(ctx, board.Promises); err != nil {
		return o, err
	}
	unsigned := t.LegsOf(c.Key()) &^ board.Accepted
	if unsigned == 0 || poll.Promised() {
		return o, nil
	}
	if err := c.askHelpers(ctx, string(t.Helpers.Set), poll, patience); err != nil {
		return nil, err
	}
	return o, nil
}

// askHelpers returns nil once enough helpers have promised.
func (c *Client) askHelpers(ctx context.Context, set string, poll *helpers.Poll, patience time.Duration) error {
	if _, err := c.Add(ctx, set, poll.Query()); err != nil {
		return fmt.Errorf("cannot ask the helpers: %w", err)
	}
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for arrival, err := range c.Watch(waiting, set, "") {
		if waiting.Err() != nil {
			break
		}
		if err != nil {
			return fmt.Errorf("cannot hear from the helpers: %w", err)
		}
		poll.Read(arrival.Data)
		if poll.Promised() {
			return nil
		}
		if poll.Refused() {
			return fmt.Errorf("%w: %s", ErrRefused, poll.Problem())
		}
	}
	switch err := ctx.Err(); {
	case err == nil:
		return fmt.Errorf("%w: %s", ErrNoQuorum, poll.Problem())
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%w: %s: %w", ErrNoQuorum, poll.Problem(), err)
	default:
		return err
	}
}
