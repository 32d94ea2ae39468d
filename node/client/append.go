package client

import (
	"context"
	"errors"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

var errAcceptedIsForSets = invalid(errors.New("only a write to a set can wait for acceptance alone: " +
	"choose visible or stored"))

// Append appends a record, and returns its index. When it returns nil, every later
// default read shows the entry. Concurrent calls on an ordered ledger share signatures.
//
// After [ErrNoQuorum] the record may still be appended, once, so do not just append it
// again. On a single-writer ledger, call [Ledger.Resume]; on an ordered one, use [Once].
func (l *Ledger) Append(ctx context.Context, record []byte, options ...WriteOption) (uint64, error) {
	if o := apply(options); l.err == nil && l.ordered() && o.once == "" && o.wait != gset.WaitAccepted {
		return l.client.writeShared(ctx, shareKey{protocols.KindOrder, l.object.Name, o.wait}, record)
	}
	indexes, err := l.AppendMany(ctx, [][]byte{record}, options...)
	if err != nil {
		return 0, err
	}
	return indexes[0], nil
}

// AppendMany appends records in order, and returns their indexes; after an error, those of
// the first ones. On an ordered ledger, other writers' entries may come between them.
func (l *Ledger) AppendMany(ctx context.Context, records [][]byte, options ...WriteOption) ([]uint64, error) {
	source, err := channelOf(records)
	if err != nil {
		return nil, err
	}
	o := apply(options)
	isSmall := len(records) == 1 && len(records[0]) < firmBytes/2
	isOwn := l.err == nil && !l.ordered() && !l.client.hasSharedKey
	if isSmall && isOwn && o.wait == gset.WaitVisible && o.once == "" {
		index, err := l.appendAhead(ctx, records[0])
		if err != nil {
			return nil, err
		}
		if index > 0 {
			return []uint64{index}, nil
		}
	}
	indexes := make([]uint64, 0, len(records))
	err = l.Import(ctx, source, func(first uint64, ids []ID) error {
		for i := range ids {
			indexes = append(indexes, first+uint64(i))
		}
		return nil
	}, options...)
	return indexes, err
}

// Import is to [Ledger.AppendMany] as [Client.Import] is to [Client.AddMany]. It passes
// appended each run of entries, with the index of the first. Appends to one single-writer
// ledger that share a journal take turns, so another waits until this one returns.
func (l *Ledger) Import(
	ctx context.Context, records <-chan []byte, appended func(first uint64, ids []ID) error, options ...WriteOption,
) error {
	o := apply(options)
	switch {
	case l.err != nil:
		return l.err
	case o.wait == gset.WaitAccepted:
		return errAcceptedIsForSets
	case o.once != "" && !l.ordered():
		return invalid(errors.New("a retry token is for ordered ledgers only: a single-writer ledger has its journal"))
	}
	p := pipeline{
		write: func(r *protocols.Request) pendingWrite { return l.client.write(r, o.wait) },
		done:  func(r *protocols.Request, first uint64) error { return appended(first, r.IDs) },
	}
	if !l.ordered() {
		return l.importOwn(ctx, p, records, o.wait)
	}
	// One large request is in flight at a time, since consensus may order two either way.
	p.depth = 1
	p.requestBytes = MaxRecordSize
	p.sign = func(records [][]byte) (protocols.VerifiedRequest, error) {
		return l.client.sign(protocols.Header{Kind: protocols.KindOrder, Name: l.object.Name}, records)
	}
	if o.once == "" {
		return p.run(ctx, records)
	}
	mark, err := l.client.tokenRetry(ctx)
	if err != nil {
		return err
	}
	retry := &retriable{ledger: l, token: o.once, wait: o.wait, retry: mark}
	p.fill = true
	p.sign = retry.sign
	p.write = retry.write
	p.done = func(*protocols.Request, uint64) error { return retry.report(appended) }
	return p.run(ctx, records)
}
