package bench

import (
	"context"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

// idleGap lets the servers finish with one write before the next is timed.
const idleGap = 5 * time.Millisecond

// A timedWrite writes a record, and returns how long the part that counts took.
type timedWrite func(ctx context.Context, record []byte) (time.Duration, error)

// latency times one write at a time on idle servers, signing included.
func (b *bench) latency(ctx context.Context, records int) error {
	one := func(system System, variant string) trial {
		return trial{Result{Work: "latency", System: system, Variant: variant, Records: records, InFlight: 1},
			func(ctx context.Context, t *target, r *Result) error {
				if system == Ledger { // Its entries cannot be signed apart from Append.
					return t.timeEach(ctx, r, t.defaultWrite(t.client))
				}
				return t.timeEach(ctx, r, t.signAndSend(variant))
			}}
	}
	return b.compare(ctx, one(Set, "visible"), one(Set, "accepted"), one(Ordered, "visible"), one(Ledger, "visible"))
}

// degraded is latency with one server killed, and then with one frozen.
func (b *bench) degraded(ctx context.Context, records int) error {
	one := func(system System, variant string, fault func(server int) error) trial {
		return trial{Result{Work: "degraded", System: system, Variant: variant, Records: records, InFlight: 1},
			func(ctx context.Context, t *target, r *Result) error { return t.timeAfter(ctx, r, fault) }}
	}
	kill := b.servers.kill
	freeze := b.servers.freeze
	return b.compare(ctx,
		one(Set, "killed", kill), one(Ordered, "killed", kill), one(Ledger, "killed", kill),
		one(Set, "frozen", freeze), one(Ordered, "frozen", freeze), one(Ledger, "frozen", freeze))
}

// timeAfter times every write that follows a fault, and then mends the fault.
func (t *target) timeAfter(ctx context.Context, r *Result, fault func(server int) error) error {
	statuses, err := t.settle(ctx)
	if err != nil {
		return err
	}
	// The leader is spared: what its loss costs is for the pause work to say.
	server := len(statuses) - 1
	if statuses[server].Leader {
		server--
	}
	// The client is new, or it would know from the run before which server to avoid.
	writer, err := client.Open(t.Home, client.WithTimeout(t.Timeout))
	if err != nil {
		return err
	}
	defer writer.Close()
	if err := t.newTarget(t.system).warm(ctx, writer); err != nil {
		return err
	}
	if err := fault(server); err != nil {
		return err
	}
	if err := t.timeEach(ctx, r, t.defaultWrite(writer)); err != nil {
		return err
	}
	if err := t.servers.restart(server); err != nil {
		return err
	}
	return t.servers.awaitReady(ctx, server)
}

// timeEach makes r.Records writes, one at a time.
func (t *target) timeEach(ctx context.Context, r *Result, write timedWrite) error {
	took := make([]float64, r.Records)
	for i := range took {
		time.Sleep(idleGap)
		record := t.record(i)
		duration, err := write(ctx, record)
		if err != nil {
			return err
		}
		took[i] = millis(duration)
		t.acked.add(client.IDOf(record))
	}
	r.P50Millis = percentile(took, 50)
	r.P99Millis = percentile(took, 99)
	return nil
}

func (t *target) defaultWrite(c *client.Client) timedWrite {
	return func(ctx context.Context, record []byte) (time.Duration, error) {
		began := time.Now()
		_, err := t.write(ctx, c, record)
		return time.Since(began), err
	}
}

// signAndSend waits as far as the variant names.
func (t *target) signAndSend(variant string) timedWrite {
	wait, _ := client.ParseWait(variant)
	return func(ctx context.Context, record []byte) (time.Duration, error) {
		began := time.Now()
		write, err := t.sign(record)
		if err != nil {
			return 0, err
		}
		_, err = write.Send(ctx, wait)
		took := time.Since(began)
		if err == nil && variant == "accepted" {
			_, err = write.Send(ctx) // Untimed: it must be visible to be read back.
		}
		return took, err
	}
}
