package main

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
)

const ledgerName = "account"

// An entry pays an amount, or claims a payment. Money counts for its payee from the claim on,
// so whether a payment is covered depends only on the entries before it, on which all readers agree.
type entry struct {
	To     identity.PublicKey `json:"to,omitzero"`
	Amount uint32             `json:"amount,omitzero"`
	Claim  source             `json:"claim,omitzero"`
}

type source struct {
	Payer identity.PublicKey `json:"payer"`
	Index uint64             `json:"index"`
}

// A bank is one view of the accounts. Only the issuer's may go below zero.
type bank struct {
	client *client.Client
	issuer identity.PublicKey
}

type account struct {
	entries []entry
	// good says, for each entry that has been judged, whether it counts.
	good    []bool
	balance int64
	claimed map[source]bool
	judging bool
}

// An audit judges accounts from their ledgers. A verdict, once reached, never changes.
type audit struct {
	bank
	accounts map[identity.PublicKey]*account
}

func (b bank) audit(ctx context.Context, owner identity.PublicKey) (*account, error) {
	return audit{b, map[identity.PublicKey]*account{}}.judge(ctx, owner, ^uint64(0))
}

func (au audit) load(ctx context.Context, owner identity.PublicKey) (*account, error) {
	if a := au.accounts[owner]; a != nil {
		return a, nil
	}
	a := &account{claimed: map[source]bool{}}
	for stored, err := range au.client.LedgerOf(owner, ledgerName).Get(ctx, 1) {
		if err != nil {
			return nil, err
		}
		var e entry
		if json.Unmarshal(stored.Data, &e) != nil {
			e = entry{}
		}
		a.entries = append(a.entries, e)
	}
	au.accounts[owner] = a
	return a, nil
}

// judge goes through an account up to an index. It stops at a claim of an entry that has no verdict
// yet, as that may still get one; so claims that wait for each other block their own accounts for good.
func (au audit) judge(ctx context.Context, owner identity.PublicKey, until uint64) (*account, error) {
	a, err := au.load(ctx, owner)
	if err != nil || a.judging {
		return a, err
	}
	a.judging = true
	defer func() { a.judging = false }()
	for uint64(len(a.good)) < min(until, uint64(len(a.entries))) {
		e := a.entries[len(a.good)]
		change := -int64(e.Amount)
		good := e.Amount > 0 && (int64(e.Amount) <= a.balance || owner == au.issuer)
		if e.Claim.Index > 0 && e.Claim.Payer != (identity.PublicKey{}) {
			payer, err := au.judge(ctx, e.Claim.Payer, e.Claim.Index)
			if err != nil || uint64(len(payer.good)) < e.Claim.Index {
				return a, err
			}
			change = payer.pays(e.Claim.Index, owner)
			good = change > 0 && !a.claimed[e.Claim]
			a.claimed[e.Claim] = true
		}
		a.good = append(a.good, good)
		if good {
			a.balance += change
		}
	}
	return a, nil
}

// pays returns what an entry pays to a payee, if it counts.
func (a *account) pays(index uint64, payee identity.PublicKey) int64 {
	if index < 1 || index > uint64(len(a.good)) || !a.good[index-1] {
		return 0
	}
	if e := a.entries[index-1]; e.To == payee && e.Claim == (source{}) {
		return int64(e.Amount)
	}
	return 0
}

var errVoid = errors.New("the entry is void: the money is not there, or is claimed already")

// write appends an entry, and says whether it counts.
func (b bank) write(ctx context.Context, e entry) (uint64, error) {
	data, _ := json.Marshal(e)
	index, err := b.client.Ledger(ledgerName).Append(ctx, data)
	if err != nil {
		return 0, err
	}
	return index, b.verdict(ctx, index)
}

// verdict returns nil if an entry of the client's own account counts.
func (b bank) verdict(ctx context.Context, index uint64) error {
	own, err := b.audit(ctx, b.client.Key())
	if err == nil && (uint64(len(own.good)) < index || !own.good[index-1]) {
		err = errVoid
	}
	return err
}

// claim takes a payment. It looks first, so that it never blocks the account.
func (b bank) claim(ctx context.Context, from source) error {
	payer, err := b.audit(ctx, from.Payer)
	if err != nil {
		return err
	} else if payer.pays(from.Index, b.client.Key()) == 0 {
		return errVoid
	}
	_, err = b.write(ctx, entry{Claim: from})
	return err
}
