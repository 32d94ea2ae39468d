package main

import (
	"context"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

// hintDelay is how long a command runs before it looks for a reason to give.
const hintDelay = 2 * time.Second

// explainWait says, once and only on a terminal, why a command is getting nowhere. The caller stops it when the command
// ends.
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

// A read that finds nothing may have had the wrong name or kind. That is said to scripts too, whose authors read
// standard error when something is amiss.

// readCommand returns the command that reads an object.
func readCommand(o client.Object) string {
	switch o.Kind {
	case client.KindOrdered:
		return "bdso-peer ledger get --ordered " + o.Name
	case client.KindLedger:
		return "bdso-peer ledger get " + o.Owner.String() + "/" + o.Name
	}
	return "bdso-peer get " + o.Name
}

// namesakes returns the sets and ledgers that have a name, and whether it has seen them all.
func namesakes(ctx context.Context, c *client.Client, name string) (found []client.Object, isAll bool) {
	ctx, cancel := context.WithTimeout(ctx, hintDelay)
	defer cancel()
	for o, err := range c.List(ctx, client.Eventual()) {
		if err != nil {
			return found, false
		}
		if o.Name == name {
			found = append(found, o)
		}
	}
	return found, true
}

// explainEmpty follows a read that found nothing.
func explainEmpty(ctx context.Context, c *client.Client, name string) {
	found, _ := namesakes(ctx, c, name[strings.LastIndex(name, "/")+1:])
	if len(found) > 0 {
		notef("that is empty; did you mean `%s`?", readCommand(found[0]))
	} else if isTerminal(os.Stderr) {
		notef("that is empty; `bdso-peer ls` lists the sets and ledgers")
	}
}

// explainAbsent follows a look-up that did not find a record, which may have been given as a text.
func explainAbsent(ctx context.Context, c *client.Client, set string, texts []string) {
	for _, text := range texts {
		if _, err := client.ParseID(text); err == nil {
			notef("that looks like a record's ID, and was looked up as text; did you mean --id %s?", text)
			return
		}
		if info, err := os.Stat(text); err == nil && !info.IsDir() {
			notef("that names a file, and was looked up as text; did you mean --file %s?", text)
			return
		}
	}
	found, isAll := namesakes(ctx, c, set)
	switch {
	case !isAll || slices.ContainsFunc(found, func(o client.Object) bool { return o.Kind == client.KindSet }):
	case len(found) > 0:
		notef("there is no set %s, but there is a ledger: `%s` reads it", set, readCommand(found[0]))
	default:
		notef("there is no set %s; `bdso-peer ls` lists the sets and ledgers", set)
	}
}
