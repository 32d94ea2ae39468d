package client

import (
	"context"
	"errors"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
)

// A Signed is a write that is signed and not yet sent. However often it is sent, it
// takes effect once.
type Signed struct {
	client  *Client
	request *protocols.Request
}

// SignAdd signs the add of one record to a set.
func (c *Client) SignAdd(set string, record []byte) (*Signed, error) {
	name, err := parseName(set)
	if err != nil {
		return nil, err
	}
	return c.signAhead(protocols.Header{Kind: protocols.KindAdd, Name: name}, record)
}

// SignAppend signs the append of one record to an ordered ledger.
func (l *Ledger) SignAppend(record []byte) (*Signed, error) {
	if l.err != nil {
		return nil, l.err
	} else if !l.ordered() {
		return nil, invalid(errors.New("an entry of a single-writer ledger cannot be signed ahead: " +
			"it names the one before it"))
	}
	return l.client.signAhead(protocols.Header{Kind: protocols.KindOrder, Name: l.object.Name}, record)
}

func (c *Client) signAhead(header protocols.Header, record []byte) (*Signed, error) {
	signed, err := c.sign(header, [][]byte{record})
	if err != nil {
		return nil, err
	}
	return &Signed{c, signed.Request()}, nil
}

// Send makes the write. It returns the entry's index in an ordered ledger, or 0 for a set.
func (p *Signed) Send(ctx context.Context, options ...WriteOption) (uint64, error) {
	wait := apply(options).wait
	if wait == gset.WaitAccepted && p.request.Kind != protocols.KindAdd {
		return 0, errAcceptedIsForSets
	}
	return p.client.write(p.request, wait)(ctx)
}
