package bench

import (
	"context"
	"errors"
	"fmt"

	"github.com/bdso-project/bdso/node/client"
)

// oneByOne is how many deals are timed with no other in flight.
const oneByOne = 50

// deals times two-party deals into one set, from the first party's promises until the second
// learns of completion: one at a time, and then all at once.
func (b *bench) deals(ctx context.Context, count int) error {
	buyer, err := client.Open(b.servers.dir.Home(b.servers.name(0)), client.WithTimeout(b.Timeout))
	if err != nil {
		return err
	}
	defer buyer.Close()
	run := func(ctx context.Context, t *target, r *Result) error {
		return t.drive(ctx, r, func(ctx context.Context, _, i int) (client.ID, error) {
			sold := t.record(2 * i)
			paid := t.record(2*i + 1)
			d := &client.Deal{Label: fmt.Sprint(t.name, " ", i), Legs: []client.Leg{
				{Party: t.client.Key(), Set: t.name, Record: sold}, {Party: buyer.Key(), Set: t.name, Record: paid},
			}}
			if err := errors.Join(t.client.Accept(ctx, d), buyer.Accept(ctx, d)); err != nil {
				return client.ID{}, err
			}
			for _, err := range buyer.AwaitDeal(ctx, d) {
				if err != nil {
					return client.ID{}, err
				}
			}
			t.acked.add(client.IDOf(sold))
			return client.IDOf(paid), nil
		})
	}
	return b.compare(ctx,
		trial{Result{Work: "deals", System: Set, Records: min(count, oneByOne), InFlight: 1}, run},
		trial{Result{Work: "deals", System: Set, Records: count, InFlight: count}, run})
}
