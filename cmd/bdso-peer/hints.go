package main

import (
	"context"
	"os"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

// Hints are for people, so they show only on a terminal.

// hintDelay is how long a command runs before it looks for a reason to give.
const hintDelay = 2 * time.Second

// explainWait says, once, why a command is getting nowhere. The caller stops it when the command ends.
func (a *app) explainWait(ctx context.Context, c *client.Client) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(hintDelay, func() {
		if !isTerminal(os.Stderr) {
			return
		}
		asking, done := context.WithTimeout(ctx, hintDelay)
		defer done()
		if _, err := c.Status(asking); err != nil && ctx.Err() == nil {
			notef("too few servers answer; trying for up to %v (see --timeout)", a.timeout)
		}
	})
	return func() {
		timer.Stop()
		cancel()
	}
}

// explainEmpty follows a read that found nothing, which may have had the wrong name or kind.
func explainEmpty(ctx context.Context, c *client.Client, name string) {
	if !isTerminal(os.Stderr) {
		return
	}
	for o, err := range c.List(ctx, client.Eventual()) {
		if err == nil && o.Name == name {
			command := map[client.ObjectKind]string{
				client.KindSet: "get ", client.KindOrdered: "ledger get --ordered ",
				client.KindLedger: "ledger get " + o.Owner.String() + "/",
			}[o.Kind]
			notef("that is empty; did you mean `bdso-peer %s%s`?", command, name)
			return
		}
	}
	notef("that is empty; `bdso-peer ls` lists the sets and ledgers")
}
