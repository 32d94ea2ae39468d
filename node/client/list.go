package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/rounds"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// An ObjectKind says what a name stands for.
type ObjectKind string

// The kinds of object.
const (
	KindSet     ObjectKind = "set"
	KindLedger  ObjectKind = "ledger"
	KindOrdered ObjectKind = "ordered"
)

var objectKinds = map[protocols.Kind]ObjectKind{
	protocols.KindAdd: KindSet, protocols.KindAppend: KindLedger, protocols.KindOrder: KindOrdered,
}

// An Object is a set or a ledger that has been written to.
type Object struct {
	Kind ObjectKind `json:"kind"`
	Name string     `json:"name"`
	// Owner is zero unless the object is a single-writer ledger.
	Owner identity.PublicKey `json:"owner,omitzero"`
}

func objectOf(o protocols.Object) Object { return Object{objectKinds[o.Kind], string(o.Name), o.Owner} }

func (o Object) object() protocols.Object {
	return receipt.Claim{Kind: receipt.Kind(o.Kind), Name: protocols.Name(o.Name), Owner: o.Owner}.Object()
}

// agreePatience is how long List waits for servers to agree on a page. Each shows only the
// names that its own rules let the key read, so they may never.
const agreePatience = 2 * time.Second

// List yields what the client's key may read: the sets and single-writer ledgers by name,
// and then the ordered ledgers.
func (c *Client) List(ctx context.Context, options ...ReadOption) iter.Seq2[Object, error] {
	return flatten(readAhead(ctx, func(ctx context.Context, yield func([]gset.Finding)) error {
		l := c.listing("", options)
		err := c.readNames(ctx, l, yield)
		l.Ordered = true
		if err == nil && c.Cluster().Ordered() {
			err = c.readNames(ctx, l, yield)
		}
		return err
	}), func(f gset.Finding) (Object, bool) {
		o, err := protocols.ParseObjectKey(f.Key)
		return objectOf(o), err == nil && objectKinds[o.Kind] != "" // A later version may have more kinds.
	})
}

func (c *Client) readNames(ctx context.Context, l gset.Listing, yield func([]gset.Finding)) error {
	for above, more := gset.Key(""), true; more; {
		read, err := askWith(ctx, c, func(p *rounds.Plan) {
			if l.Consistency == gset.Linearizable {
				p.Timeout = min(agreePatience, c.timeout)
			}
		}, pageOf(l, above))
		if errors.Is(err, ErrNoQuorum) && l.Consistency == gset.Linearizable {
			l.Consistency = gset.Eventual
			continue
		} else if err != nil {
			return err
		}
		yield(read.Found())
		above, more = read.Next()
	}
	return nil
}
