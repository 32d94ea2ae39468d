package client

import (
	"context"
	"fmt"

	"github.com/bdso-project/bdso/protocols"
)

// Add puts a record in a set. When it returns nil, the record is on the disks of a
// quorum, and every later default read shows it. Adding a record that is there
// already changes nothing, so a call that failed can always be made again.
// Concurrent calls share signatures.
func (c *Client) Add(ctx context.Context, set string, record []byte, options ...WriteOption) (ID, error) {
	name, err := parseName(set)
	if err != nil {
		return ID{}, err
	}
	if _, err := c.writeShared(ctx, shareKey{protocols.KindAdd, name, apply(options).wait}, record); err != nil {
		return ID{}, err
	}
	return IDOf(record), nil
}

// AddMany is like [Client.Add] for each record, and much faster. It is not atomic:
// after an error, the IDs returned are those of the first records, which were
// added, and any of the rest may be too. If a record is too large, none is sent.
func (c *Client) AddMany(ctx context.Context, set string, records [][]byte, options ...WriteOption) ([]ID, error) {
	source, err := channelOf(records)
	if err != nil {
		return nil, err
	}
	ids := make([]ID, 0, len(records))
	err = c.Import(ctx, set, source, func(added []ID) error {
		ids = append(ids, added...)
		return nil
	}, options...)
	return ids, err
}

func channelOf(records [][]byte) (<-chan []byte, error) {
	source := make(chan []byte, len(records))
	defer close(source)
	for i, record := range records {
		if err := protocols.CheckRecordSize(len(record)); err != nil {
			return nil, invalid(fmt.Errorf("record %d: %w", i+1, err))
		}
		source <- record
	}
	return source, nil
}

// Import adds records from a channel until that is closed, in bounded memory. It
// calls added, from the calling goroutine and in the records' order, as each run of
// them gets the guarantee of [Client.Add]. A record must not be changed once it is
// sent. After an error Import stops receiving, so a sender must be ready to give up.
func (c *Client) Import(
	ctx context.Context, set string, records <-chan []byte, added func([]ID) error, options ...WriteOption,
) error {
	name, err := parseName(set)
	if err != nil {
		return err
	}
	return pipeline{
		depth: pipelineDepth, requestBytes: requestBytes,
		sign: func(records [][]byte) (protocols.VerifiedRequest, error) {
			return c.sign(protocols.Header{Kind: protocols.KindAdd, Name: name}, records)
		},
		write: func(r *protocols.Request) pendingWrite { return c.write(r, apply(options).wait) },
		done:  func(r *protocols.Request, _ uint64) error { return added(r.IDs) },
	}.run(ctx, records)
}
