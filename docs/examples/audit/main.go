// Command audit keeps an audit trail. It adds each line of its input to a set, and saves a receipt
// for each, with which anyone can later check that the event was recorded.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
)

// An event carries its time, since a set keeps the same bytes only once.
type event struct {
	At   time.Time `json:"at"`
	What string    `json:"what"`
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	home, err := configs.DefaultHome()
	if err != nil {
		return err
	}
	c, err := client.Open(home)
	if err != nil {
		return err
	}
	defer c.Close()
	lines := bufio.NewScanner(os.Stdin)
	receipts := json.NewEncoder(os.Stdout)
	for lines.Scan() {
		receipt, err := record(ctx, c, event{time.Now().UTC(), lines.Text()})
		if err != nil {
			return fmt.Errorf("recording %q: %w", lines.Text(), err)
		}
		if err := receipts.Encode(receipt); err != nil {
			return err
		}
	}
	return lines.Err()
}

func record(ctx context.Context, c *client.Client, e event) (*client.Receipt, error) {
	data, err := json.Marshal(e)
	if err != nil {
		return nil, err
	}
	id, err := c.Add(ctx, "audit", data)
	if err != nil {
		return nil, err
	}
	return c.Receipt(ctx, "audit", id)
}
