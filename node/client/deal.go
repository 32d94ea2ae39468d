package client

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
)

type (
	// A Deal is several parties' records, which land in their targets all or none.
	Deal = configs.Deal
	// A Leg is one party's record in a deal, and where it goes.
	Leg = configs.Leg
	// A DealID is the hash of all that a deal's parties agree to.
	DealID = protocols.DealID
)

// Terms checks a deal, and returns what its parties sign.
func (c *Client) Terms(d *Deal) (*deal.Terms, error) {
	t, err := d.Terms(c.id)
	if err == nil && t.Coordinator != c.id {
		err = fmt.Errorf("the deal's coordinator is cluster %s, and this is a client of %s: "+
			"use a home that has joined the coordinator", t.Coordinator, c.id)
	}
	return t, invalid(err)
}

// An Offer is a deal that every target has promised to take, and that this key has yet to sign.
type Offer struct {
	client   *Client
	deal     *Deal
	terms    *deal.Terms
	promises deal.Promises
	accepted deal.Legs
}

// Prepare gathers the promise of every target of a deal, and of its coordinator or its helpers. It signs
// nothing, and an error says which leg would be refused and why. Promises bind for good, and those that an
// earlier party gathered serve again, so rules that change between acceptances do not matter.
//
// Helpers are asked through their set, so t+1 of them must be running. If too few list a leg's target,
// the error is [ErrRefused]; if too few answer in time, it is [ErrNoQuorum].
func (c *Client) Prepare(ctx context.Context, d *Deal) (*Offer, error) {
	t, err := c.Terms(d)
	if err != nil {
		return nil, err
	}
	if t.LegsOf(c.Key()) == 0 {
		return nil, invalid(fmt.Errorf("the deal does not name this key, %s, as a party", c.Key()))
	}
	if t.Helpers != nil {
		return c.prepareWithHelpers(ctx, d, t)
	}
	status, _, err := c.dealStatus(ctx, t, true)
	if err != nil {
		return nil, err
	}
	o := &Offer{client: c, deal: d, terms: t, accepted: status.Accepted}
	return o, o.gather(ctx, status.Promises)
}

func (o *Offer) gather(ctx context.Context, earlier []deal.Promises) error {
	c := o.client
	t := o.terms
	o.promises.Targets = make([]deal.Promise, len(t.Targets()))
	var targets []Target
	for _, id := range t.Targets() {
		target, err := c.target(ctx, id)
		if err != nil {
			return err
		}
		targets = append(targets, target)
	}
	group, ctx := errgroup.WithContext(ctx)
	for i, target := range targets {
		group.Go(func() (err error) {
			isPromised := func(p deal.Promises) bool {
				o.promises.Targets[i] = p.Of(t, target.ID())
				return target.Binds(t, o.promises.Targets[i])
			}
			if slices.ContainsFunc(earlier, isPromised) {
				return nil
			}
			o.promises.Targets[i], err = target.Promise(ctx, t)
			// By asking, it may have followed the target to the epoch of an earlier promise.
			if err != nil && !slices.ContainsFunc(earlier, isPromised) {
				return fmt.Errorf("target %s: %w", target.ID(), err)
			}
			return nil
		})
	}
	if t.Helpers == nil {
		group.Go(func() (err error) {
			for _, p := range earlier {
				if p.Coordinator.Binds(c.view().committee, deal.Coordinate, t.ID()) {
					o.promises.Coordinator = p.Coordinator
					return nil
				}
			}
			o.promises.Coordinator, err = c.pledge(ctx, deal.Coordinate, t)
			if err != nil {
				return fmt.Errorf("coordinator: %w", err)
			}
			return nil
		})
	}
	return group.Wait()
}

// Accept signs the deal, for each leg of this key's, and returns once that is stored. It cannot be
// withdrawn: as soon as all parties have accepted, every record lands, even if they are offline.
// Accepting again changes nothing.
func (o *Offer) Accept(ctx context.Context) error {
	c := o.client
	mine := o.terms.LegsOf(o.client.Key())
	var sends []func() error
	for leg, l := range o.deal.Legs {
		if !mine.Has(leg) || o.accepted.Has(leg) {
			continue
		}
		r, err := deal.Acceptance{Terms: o.terms, Leg: leg, Promises: o.promises}.Sign(c.key, l.Record)
		if err != nil {
			return invalid(fmt.Errorf("leg %d: %w", leg+1, err))
		}
		send := func() error { _, err := c.write(r.Request(), gset.WaitVisible)(ctx); return err }
		if o.terms.Helpers != nil {
			record, err := deal.PostAcceptance(r)
			if err != nil {
				return invalid(fmt.Errorf("leg %d: %w", leg+1, err))
			}
			send = func() error { _, err := c.Add(ctx, string(o.terms.Helpers.Set), record); return err }
		}
		sends = append(sends, send)
	}
	for _, send := range sends { // Nothing leaves until every leg is known to be good.
		if err := send(); err != nil {
			return err
		}
	}
	return nil
}

// Accept is [Client.Prepare] and then [Offer.Accept].
func (c *Client) Accept(ctx context.Context, d *Deal) error {
	offer, err := c.Prepare(ctx, d)
	if err != nil {
		return err
	}
	return offer.Accept(ctx)
}
