package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// ErrPresent means that a record is in its set, so that there is no proof of its absence.
var ErrPresent = errors.New("the record is there")

// signerGrace is how long evidence waits for the signatures that it could do without.
const signerGrace = 100 * time.Millisecond

// describe fills in the authors and times of records, if the options ask for that. Index is that of the first.
func (c *Client) describe(
	ctx context.Context, o protocols.Object, options []ReadOption, index uint64, records []*Record,
) error {
	if !apply(options).details {
		return nil
	}
	for some := range slices.Chunk(records, receipt.MaxDetails) {
		claims := make([]receipt.Claim, len(some))
		for i, r := range some {
			claims[i] = receipt.ClaimOf(o, index+uint64(i), r.ID)
		}
		details, err := askAll(ctx, c, func(committee *identity.Committee) *receipt.Details {
			return receipt.NewDetails(committee, claims, false)
		})
		if err != nil {
			return err
		}
		for i, r := range details.Receipts() {
			some[i].Authors = r.Authors
			some[i].StoredBy = r.StoredBy.UTC()
		}
		index += uint64(len(some))
	}
	return nil
}

// DetailedReceipts returns, for each of some receipts for records or entries of one set or ledger, one that also proves
// who added it and when. That needs the right to read, and release cea8ec8 cannot verify it.
func (c *Client) DetailedReceipts(ctx context.Context, plain ...*Receipt) (detailed []*Receipt, _ error) {
	for some := range slices.Chunk(plain, receipt.MaxClaims) {
		claims := make([]receipt.Claim, len(some))
		for i, r := range some {
			claims[i] = receipt.ClaimOf(r.Object(), r.Index, r.Record)
			if claims[i] != r.Claim || r.Object() != some[0].Object() {
				return nil, invalid(errors.New("only records of one set or ledger have details"))
			}
		}
		details, err := askWith(ctx, c, gatherSigners, func(committee *identity.Committee) *receipt.Details {
			return receipt.NewDetails(committee, claims, true)
		})
		if err != nil {
			return nil, err
		}
		detailed = append(detailed, details.Receipts()...)
	}
	return detailed, nil
}

// gatherSigners is for evidence, which is the better for each further signature: a key may be stolen one day.
func gatherSigners(p *rounds.Plan) { p.Grace = signerGrace }

// ProveAbsent returns a proof that a set lacked a record at a time, or [ErrPresent]. No default add of it had finished
// by then.
func (c *Client) ProveAbsent(ctx context.Context, set string, id ID) (*Receipt, error) {
	return only(c.ProveAllAbsent(ctx, set, []ID{id}))
}

// ProveAllAbsent is like [Client.ProveAbsent] for each ID. It returns no proof unless all are absent.
func (c *Client) ProveAllAbsent(ctx context.Context, set string, ids []ID) (proofs []*Receipt, _ error) {
	name, err := parseName(set)
	if err != nil {
		return nil, err
	}
	for some := range slices.Chunk(ids, receipt.MaxClaims) {
		absence, err := askWith(ctx, c, gatherSigners, func(committee *identity.Committee) *receipt.Absence {
			return receipt.NewAbsence(committee, name, some)
		})
		if err != nil {
			return nil, err
		}
		receipts := absence.Receipts()
		if i := slices.Index(receipts, nil); i >= 0 {
			return nil, fmt.Errorf("%w: %s is in %s", ErrPresent, some[i], set)
		}
		proofs = append(proofs, receipts...)
	}
	return proofs, nil
}
