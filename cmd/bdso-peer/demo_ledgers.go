package main

import (
	"cmp"
	"context"
	"slices"

	"github.com/bdso-project/bdso/node/client"
)

func (d *demo) ledgers(ctx context.Context) error {
	d.heading("Keep a ledger: one writer, one order, and still no consensus")
	if err := d.appendAndRead(ctx, d.client.Ledger("clock"), "08:58 in", "12:30 out", "13:15 in"); err != nil {
		return err
	}
	d.heading("Share an ordered ledger: any writer, in an order that consensus settles")
	return d.appendAndRead(ctx, d.client.OrderedLedger("bids"), "lot 7: 120", "lot 7: 135")
}

func (d *demo) appendAndRead(ctx context.Context, l *client.Ledger, texts ...string) error {
	for _, text := range texts {
		if _, err := l.Append(ctx, []byte(text)); err != nil {
			return err
		}
	}
	var got []string
	for entry, err := range l.Get(ctx, 1) {
		if err != nil {
			return err
		}
		got = append(got, string(entry.Data))
		d.sayf("%d  %q", entry.Index, entry.Data)
	}
	if !slices.Equal(got, texts) {
		return errWrongResult
	}
	return nil
}

func (d *demo) receipts(ctx context.Context) error {
	d.heading("Get a receipt, which anyone can check with no network")
	r, err := d.client.Receipt(ctx, "revoked", client.IDOf([]byte(demoRecords()[0])))
	if err != nil {
		return err
	}
	committee := d.swarm.Cluster().Committee()
	genuine := r.Verify(committee)
	changed := *r
	changed.Name = "valid"
	if genuine != nil || changed.Verify(committee) == nil {
		return cmp.Or(genuine, errWrongResult)
	}
	d.receipt = r
	d.sayf("%d servers signed that %q is in the set.", len(r.Signatures), demoRecords()[0])
	d.sayf("It verifies; with the set's name changed, it does not.")
	return nil
}
