package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"github.com/bdso-project/bdso/configs"
)

// pay makes a payment, and returns its index. An attempt that fails may still land, so a note stays in
// the home until the outcome is known. While it is there, the same payment is taken for a retry.
func (b bank) pay(ctx context.Context, home configs.Home, payment entry) (uint64, error) {
	// This finishes whatever an earlier attempt signed, so that none of it can land after the search.
	length, err := b.client.Ledger(ledgerName).Resume(ctx)
	if err != nil {
		return 0, err
	}
	note := home.Path("payments", fmt.Sprint(payment.To, "-", payment.Amount))
	before, err := firstAttempt(note, length)
	if err != nil {
		return 0, err
	}
	index, err := b.find(ctx, payment, before)
	if err != nil {
		return 0, err
	}
	if index == 0 {
		index, err = b.write(ctx, payment)
	} else {
		err = b.verdict(ctx, index)
	}
	if err != nil && !errors.Is(err, errVoid) {
		return 0, fmt.Errorf("%w. The payment may still land, and it is safe to run the same command again", err)
	}
	return index, errors.Join(err, os.Remove(note))
}

// firstAttempt returns the account's length before the first attempt at a payment. If there is no note
// of one, this is the first.
func firstAttempt(note string, length uint64) (uint64, error) {
	text, err := os.ReadFile(note)
	if errors.Is(err, fs.ErrNotExist) {
		return length, configs.CreateFile(note, fmt.Append(nil, length), 0o600)
	}
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(string(text), 10, 64)
}

// find returns the index of a payment in the client's own account, past an index; or 0.
func (b bank) find(ctx context.Context, payment entry, after uint64) (uint64, error) {
	for stored, err := range b.client.Ledger(ledgerName).Get(ctx, after+1) {
		if err != nil {
			return 0, err
		}
		var e entry
		if json.Unmarshal(stored.Data, &e) == nil && e == payment {
			return stored.Index, nil
		}
	}
	return 0, nil
}
