package node

import (
	"context"
	"errors"
	"sync"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/courier"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// deals is the server's two parts in deals: as a carrier, and as a target. It is also its
// [deal.Policy].
type deals struct {
	node    *Node
	home    configs.Home
	courier *courier.Courier

	mu   sync.Mutex
	gate *deal.Gate
}

func newDeals(n *Node, c Config) *deals {
	d := &deals{node: n, home: c.Home, gate: deal.ClusterGate(n.committee)}
	d.courier = courier.New(courier.Config{Home: c.Home, Cluster: n.cluster, Key: n.key, Targets: c.Targets, Load: d.load, Done: d.done})
	return d
}

func (d *deals) Trusts(carriers identity.ClusterID, name protocols.Name) bool {
	return d.node.access.current().Trusts(carriers, name)
}

func (d *deals) Delivers(target identity.ClusterID) bool { return d.courier.Knows(target) }
func (d *deals) Ordered() bool                           { return d.node.ordering != nil }

func (d *deals) targetFile(id identity.ClusterID) *pb.Reply {
	var file []byte
	if cluster, err := d.home.Target(id); err == nil {
		file = cluster.Encode()
	}
	return &pb.Reply{Of: &pb.Reply_Cluster{Cluster: file}}
}

func (d *deals) load(_ context.Context, leg protocols.LegID) (deal.Acceptance, []byte, error) {
	view := d.node.store.View()
	defer view.Close()
	return replica.StoredAcceptance(view, d.node.cluster.ID(), leg)
}

func (d *deals) done(ctx context.Context, leg protocols.LegID, index uint64) error {
	select {
	case d.node.loop.fromCourier <- carriedEvent{leg, index}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *clients) serveParcels(s *transport.Stream) { c.serveCalls(s, c.checkParcels) }

// checkParcels lets each leg in once enough carriers have voted for it.
func (c *clients) checkParcels(frames [][]byte, events []clientEvent) {
	for i, e := range events {
		switch leg, outcome := c.admitParcel(frames[i], &e.call.writer.session); {
		case outcome != nil:
			e.call.reply(outcome.Reply())
		case leg.Kind == protocols.KindOrder:
			c.ordering.Submit(leg, e.call.reply)
		default:
			e.leg = leg
			c.submit(e)
			continue
		}
		c.release(e)
	}
}

func (c *clients) admitParcel(frame []byte, s *session) (*protocols.Request, *protocols.Outcome) {
	refuse := func(code protocols.RefusalCode, err error) (*protocols.Request, *protocols.Outcome) {
		return nil, &protocols.Outcome{Refusal: protocols.Refuse(code, err.Error())}
	}
	parcel, err := deal.ParseParcel(frame)
	if err != nil {
		return refuse(protocols.Invalid, err)
	}
	leg, err := parcel.Request()
	if err != nil {
		return refuse(protocols.Invalid, err)
	}
	from := c.store
	if leg.Kind == protocols.KindOrder {
		if c.ordering == nil {
			return refuse(protocols.NotYet, errors.New("ordered ledgers are off on this server"))
		}
		from = c.ordering.Store
	}
	view := from.View()
	defer view.Close()
	if outcome, err := replica.Landed(view, leg); err != nil {
		c.stop(err)
		return refuse(protocols.NotYet, errors.New("its storage has failed"))
	} else if outcome != nil {
		return nil, outcome
	}
	c.deals.mu.Lock()
	err = c.deals.gate.Admit(parcel)
	c.deals.mu.Unlock()
	if err != nil && !errors.Is(err, deal.ErrNeedsVotes) {
		return refuse(protocols.Invalid, err)
	}
	if parcel.Carrier == s.caller {
		c.recognise(s)
	}
	if err != nil {
		return refuse(protocols.NotYet, err)
	}
	return leg, nil
}
