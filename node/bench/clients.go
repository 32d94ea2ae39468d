package bench

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

const (
	separateClients = 200
	// warmingClients connect at a time, so that no server has more handshakes going than it allows.
	warmingClients = 8
)

// clients keeps one default write in flight at each of many clients, which can share no signature or connection.
func (b *bench) clients(ctx context.Context, records int) error {
	writers := make([]*client.Client, separateClients)
	for i := range writers {
		writer, err := client.New(b.client.Cluster(), identity.GenerateKey(), client.WithTimeout(b.Timeout))
		if err != nil {
			return err
		}
		defer writer.Close()
		writers[i] = writer
	}
	one := func(system System) trial {
		return trial{Result{Work: "clients", System: system, Records: records, InFlight: len(writers)},
			func(ctx context.Context, t *target, r *Result) error {
				if err := b.newTarget(system).warm(ctx, writers...); err != nil {
					return err
				}
				return t.drive(ctx, r, func(ctx context.Context, worker, number int) (client.ID, error) {
					return t.write(ctx, writers[worker], t.record(number))
				})
			}}
	}
	return b.compare(ctx, one(Set), one(Ordered))
}

// warm has each client connect to every server and write once, to a target that is not measured. It leaves the
// servers with nothing to do.
func (t *target) warm(ctx context.Context, writers ...*client.Client) error {
	group, warming := errgroup.WithContext(ctx)
	group.SetLimit(warmingClients)
	for i, writer := range writers {
		group.Go(func() error {
			if _, err := writer.Status(warming); err != nil {
				return err
			}
			_, err := t.write(warming, writer, t.record(i))
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if err := t.awaitStored(ctx); err != nil {
		return err
	}
	_, err := t.settle(ctx)
	return err
}
