package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/swarm"
	"github.com/bdso-project/bdso/protocols/liar"
)

const demoLiar = "s4"

var errWrongResult = errors.New("the client returned a wrong result")

// A demo walks through the features on a real cluster, and checks each result.
type demo struct {
	app    *app
	swarm  *swarm.Swarm
	client *client.Client
	step   string
	// receipt is from before the members change.
	receipt *client.Receipt
}

type demoJSON struct {
	Step string `json:"step"`
	Text string `json:"text"`
}

func (a *app) demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Show each feature on a throwaway cluster in which one server lies",
		Args:  between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := swarm.Temporary(swarm.Layout{Servers: 4, Ordered: true},
				swarm.Options{Byzantine: map[string]liar.Mode{demoLiar: liar.Forge}})
			if err != nil {
				return err
			}
			return cmp.Or((&demo{app: a, swarm: s}).run(cmd.Context()), s.Close())
		},
	}
}

func (d *demo) run(ctx context.Context) (err error) {
	d.client, err = client.Open(d.swarm.Dir().Client(), client.WithTimeout(d.app.timeout))
	if err != nil {
		return err
	}
	defer d.client.Close()
	d.heading("Four servers are running on 127.0.0.1, each with its own key and disk")
	d.sayf("%s is a liar. Any one of the four may be; the client is not told which.", demoLiar)
	for _, step := range []func(context.Context) error{
		d.sets, d.forgery, d.bulk, d.ledgers, d.receipts, d.deal, d.replacement, d.restart,
	} {
		if err := step(ctx); err != nil {
			return fmt.Errorf("demo: %s: %w", d.step, err)
		}
	}
	d.heading("Every result was right")
	d.sayf("To try it yourself, run `bdso-peer swarm`, and then in another terminal")
	d.sayf("`bdso-peer add notes hello` and `bdso-peer get notes`.")
	return nil
}

func (d *demo) heading(step string) {
	if d.step != "" && !d.app.out.json {
		d.app.out.linef("")
	}
	d.step = step
	if !d.app.out.json {
		d.app.out.linef("%s", step)
	}
}

func (d *demo) sayf(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	_ = emit(d.app.out, demoJSON{d.step, text}, "  "+text)
	_ = d.app.out.Flush()
}

func demoRecords() []string {
	return []string{"certificate 1041 revoked", "certificate 2207 revoked", "certificate 3318 revoked"}
}

func (d *demo) sets(ctx context.Context) error {
	d.heading("Add records to a set")
	for _, text := range demoRecords() {
		id, err := d.client.Add(ctx, "revoked", []byte(text))
		if err != nil {
			return err
		}
		d.sayf("%s  %q", id, text)
	}
	return nil
}

func (d *demo) forgery(ctx context.Context) error {
	d.heading("The liar serves a record that nobody added")
	claims, err := d.swarm.Dir().Claims(ctx, demoLiar, "revoked")
	if err != nil {
		return err
	}
	forged := client.IDOf([]byte(liar.ForgedRecord))
	if !slices.Contains(claims, forged) {
		return fmt.Errorf("%s did not lie", demoLiar)
	}
	d.sayf("Asked alone, %s lists %s.", demoLiar, forged)
	has, err := d.client.Has(ctx, "revoked", forged)
	if err != nil || has {
		return cmp.Or(err, errWrongResult)
	}
	d.sayf("The client asks a quorum: has says no, and get returns")
	return d.expectSet(ctx)
}

func (d *demo) expectSet(ctx context.Context) error {
	var got []string
	for record, err := range d.client.Get(ctx, "revoked") {
		if err != nil {
			return err
		}
		got = append(got, string(record.Data))
		d.sayf("  %q", record.Data)
	}
	slices.Sort(got)
	if !slices.Equal(got, demoRecords()) {
		return errWrongResult
	}
	return nil
}

func (d *demo) bulk(ctx context.Context) error {
	d.heading("Import an audit trail")
	records := make([][]byte, 20_000)
	for i := range records {
		records[i] = fmt.Appendf(nil, "event %d: door opened", i)
	}
	began := time.Now()
	if _, err := d.client.AddMany(ctx, "audit", records); err != nil {
		return err
	}
	d.sayf("%d records synced to disk on a quorum in %v.", len(records), time.Since(began).Round(time.Millisecond))
	count, err := drain(d.client.Get(ctx, "audit"), true, func(client.Record) error { return nil })
	if err != nil || count != int64(len(records)) {
		return cmp.Or(err, errWrongResult)
	}
	d.sayf("%d read back, each checked against its ID.", count)
	return nil
}

func (d *demo) restart(ctx context.Context) error {
	d.heading("Restart every server")
	for _, s := range d.swarm.Cluster().Servers() {
		if err := d.swarm.Restart(s.Name); err != nil {
			return err
		}
	}
	d.sayf("The set is still")
	return d.expectSet(ctx)
}
