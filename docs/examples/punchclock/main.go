// Command punchclock keeps working hours in a single-writer ledger. Only the worker can punch,
// and neither worker nor employer can change or reorder a punch afterwards.
//
//	punchclock in|out
//	punchclock hours [WORKER]
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

// A punch's time is the worker's own word. The ledger proves only the order.
type punch struct {
	In bool      `json:"in"`
	At time.Time `json:"at"`
}

func main() {
	if err := run(context.Background(), os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, args []string) error {
	home, err := configs.DefaultHome()
	if err != nil {
		return err
	}
	c, err := client.Open(home)
	if err != nil {
		return err
	}
	defer c.Close()
	switch worker := c.Key(); {
	case len(args) == 1 && (args[0] == "in" || args[0] == "out"):
		entry, _ := json.Marshal(punch{args[0] == "in", time.Now().UTC()})
		_, err = c.Ledger("clock").Append(ctx, entry)
		return err
	case len(args) == 2 && args[0] == "hours":
		worker, err = identity.ParsePublicKey(args[1])
		if err != nil {
			return err
		}
		fallthrough
	case len(args) == 1 && args[0] == "hours":
		return report(ctx, c.LedgerOf(worker, "clock"))
	}
	return errors.New("usage: punchclock in | out | hours [WORKER]")
}

func report(ctx context.Context, clock *client.Ledger) error {
	var last punch
	var worked time.Duration
	shifts := 0
	for entry, err := range clock.Get(ctx, 1) {
		if err != nil {
			return err
		}
		var p punch
		if json.Unmarshal(entry.Data, &p) != nil || p.In == last.In || p.At.Before(last.At) {
			fmt.Printf("entry %d is out of turn, and does not count\n", entry.Index)
			continue
		}
		if !p.In {
			worked += p.At.Sub(last.At)
			shifts++
		}
		last = p
	}
	fmt.Printf("shifts: %d, hours: %.2f\n", shifts, worked.Hours())
	return nil
}
