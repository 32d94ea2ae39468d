package main

import (
	"cmp"
	"context"

	"github.com/bdso-project/bdso/node/client"
)

func (d *demo) deal(ctx context.Context) error {
	d.heading("Make a deal: two parties' records land together, or not at all")
	seller := d.client
	buyer, err := client.Open(d.swarm.Dir().Home("s1"), client.WithTimeout(d.app.timeout)) // Any other key with access.
	if err != nil {
		return err
	}
	defer buyer.Close()
	sale := &client.Deal{Label: "car sale", Legs: []client.Leg{
		{Party: seller.Key(), Ordered: "deeds", Record: []byte("car 7731 passes to the buyer")},
		{Party: buyer.Key(), Set: "payments", Record: []byte("9000 to the seller")},
	}}
	if err := seller.Accept(ctx, sale); err != nil {
		return err
	}
	if length, err := seller.OrderedLedger("deeds").Length(ctx); err != nil || length > 0 {
		return cmp.Or(err, errWrongResult)
	}
	d.sayf("The seller has accepted, and the ledger of deeds is still empty.")
	if err := buyer.Accept(ctx, sale); err != nil {
		return err
	}
	for _, err := range buyer.AwaitDeal(ctx, sale) {
		if err != nil {
			return err
		}
	}
	deeds, deedsErr := seller.OrderedLedger("deeds").Length(ctx)
	paid, paidErr := seller.Has(ctx, "payments", client.IDOf(sale.Legs[1].Record))
	if deeds != 1 || !paid {
		return cmp.Or(deedsErr, paidErr, errWrongResult)
	}
	d.sayf("The buyer has accepted: deeds has %q, and payments has %q.", sale.Legs[0].Record, sale.Legs[1].Record)
	return nil
}
