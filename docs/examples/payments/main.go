// Command payments moves money with no consensus: each account is its owner's single-writer ledger.
//
//	payments ISSUER balance
//	payments ISSUER pay PAYEE AMOUNT
//	payments ISSUER claim PAYER INDEX
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

var errUsage = errors.New("usage: payments ISSUER balance | pay PAYEE AMOUNT | claim PAYER INDEX")

func main() {
	if err := run(context.Background(), os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, args []string) error {
	if len(args) < 2 {
		return errUsage
	}
	issuer, keyErr := identity.ParsePublicKey(args[0])
	home, err := configs.DefaultHome()
	err = cmp.Or(keyErr, err)
	if err != nil {
		return err
	}
	c, err := client.Open(home)
	if err != nil {
		return err
	}
	defer c.Close()
	b := bank{c, issuer}
	if len(args) != 2 || args[1] != "balance" {
		if err := b.transact(ctx, home, args[1:]); err != nil {
			return err
		}
	}
	own, err := b.audit(ctx, c.Key())
	if err == nil {
		fmt.Println("balance:", own.balance)
	} else if args[1] == "pay" {
		// The payment is made. To fail now would invite the user to make it again.
		log.Print("cannot read the balance: ", err)
		return nil
	}
	return err
}

func (b bank) transact(ctx context.Context, home configs.Home, args []string) error {
	if len(args) != 3 || args[0] != "pay" && args[0] != "claim" {
		return errUsage
	}
	other, keyErr := identity.ParsePublicKey(args[1])
	number, err := strconv.ParseUint(args[2], 10, 32)
	err = cmp.Or(keyErr, err)
	if err != nil {
		return err
	}
	if args[0] == "claim" {
		return b.claim(ctx, source{other, number})
	}
	index, err := b.pay(ctx, home, entry{To: other, Amount: uint32(number)})
	if err == nil {
		fmt.Println("paid in entry", index)
	}
	return err
}
