package main

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

func (d *demo) replacement(ctx context.Context) error {
	d.heading("Replace the liar, while the cluster runs")
	before := d.client.Cluster()
	name, err := d.swarm.Replace(ctx, demoLiar, false)
	if err != nil {
		return err
	}
	d.sayf("The other three have approved a plan, and %s has taken the place of %s.", name, demoLiar)
	d.sayf("The client was not told. It follows by itself, and the set is still")
	if err := d.expectSet(ctx); err != nil {
		return err
	}
	after, err := d.client.Update(ctx)
	if err != nil || after.ID() != before.ID() || after.Epoch() != before.Epoch()+1 {
		return cmp.Or(err, errWrongResult)
	}
	d.sayf("Epoch %d has %s, under the same cluster ID.", after.Epoch(), namesOf(after.Servers()))
	if err := d.expectLearned(ctx, name); err != nil {
		return err
	}
	if err := d.receipt.Verify(after.Committee()); err != nil {
		return err
	}
	d.sayf("The receipt from epoch %d still verifies.", d.receipt.Epoch)
	return nil
}

// expectLearned waits until a new server lists the set. It may be the last to begin its epoch.
func (d *demo) expectLearned(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, d.app.timeout)
	defer cancel()
	claims, err := d.swarm.Dir().Claims(ctx, name, "revoked")
	for err != nil && ctx.Err() == nil {
		time.Sleep(20 * time.Millisecond)
		claims, err = d.swarm.Dir().Claims(ctx, name, "revoked")
	}
	isMissing := func(text string) bool { return !slices.Contains(claims, client.IDOf([]byte(text))) }
	if err != nil || len(claims) != len(demoRecords()) || slices.ContainsFunc(demoRecords(), isMissing) {
		return cmp.Or(err, errWrongResult)
	}
	d.sayf("Asked alone, %s lists the %d records, and not the forged one.", name, len(claims))
	return nil
}
