package swarm

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// Claims returns the IDs that one server, taken at its word, says are in a set. It
// shows what a client would be told if it did not ask a quorum.
func (d Dir) Claims(ctx context.Context, server, set string) ([]protocols.RecordID, error) {
	c, err := d.dialAsClient(ctx, server, transport.ReadProtocol)
	if err != nil {
		return nil, err
	}
	defer c.close()
	defer context.AfterFunc(ctx, c.Abort)()
	var ids []protocols.RecordID
	for query := (&pb.PageQuery{Scope: &pb.Scope{Of: &pb.Scope_Set{Set: set}}}); ; query.After = ids[len(ids)-1][:] {
		reply, err := c.call(pb.Marshal(&pb.Query{Of: &pb.Query_Page{Page: query}}))
		if err != nil {
			return nil, err
		}
		page, err := protocols.SplitHashes[protocols.RecordID](reply.GetPage(), gset.PageSize)
		ids = append(ids, page...)
		if err != nil || len(page) < gset.PageSize {
			return ids, err
		}
	}
}

// A direct is a client's stream to one server, with no quorum behind it.
type direct struct {
	*transport.Stream
	host host.Host
}

func (d Dir) dial(ctx context.Context, key *identity.Key, server string, id protocol.ID) (*direct, error) {
	cluster, err := d.Cluster()
	if err != nil {
		return nil, err
	}
	for _, s := range cluster.Servers() {
		if s.Name != server {
			continue
		}
		h, err := transport.NewHost(identity.GenerateKey(), cluster)
		if err != nil {
			return nil, err
		}
		hello := transport.ClientHello(cluster.ID(), cluster.Epoch(), key, h.ID())
		stream, err := transport.Open(ctx, h, s.Key.PeerID(), id, hello)
		if err != nil {
			_ = h.Close()
			return nil, err
		}
		return &direct{stream, h}, nil
	}
	return nil, fmt.Errorf("the cluster in %s has no server called %.40q", d, server)
}

func (c *direct) close() { _ = c.host.Close() }

// call sends a frame and returns the next reply. A refusal is an error.
func (c *direct) call(frame []byte) (*pb.Reply, error) {
	if err := c.Send(frame); err != nil {
		return nil, err
	}
	return c.next()
}

func (c *direct) next() (*pb.Reply, error) {
	frame, err := c.Receive(transport.MaxReply, transport.SilenceTimeout)
	if err != nil {
		return nil, err
	}
	call, reply, err := replica.ParseReply(frame)
	isSignOfLife := call == transport.StillArriving || c.Protocol() == transport.ReadProtocol
	if reply.GetAccepted() != nil && isSignOfLife {
		return c.next()
	}
	if refusal := protocols.RefusalIn(reply); refusal != nil {
		return nil, refusal
	}
	return reply, err
}

// Offer hands a request to one server alone, as a lying client would, and returns once that
// server has taken it on. It is for tests.
func (d Dir) Offer(ctx context.Context, server string, request *protocols.Request) error {
	c, err := d.dialAsClient(ctx, server, transport.WriteProtocol)
	if err != nil {
		return err
	}
	defer c.close()
	_, err = c.call(request.Bytes)
	return err
}

func (d Dir) dialAsClient(ctx context.Context, server string, id protocol.ID) (*direct, error) {
	key, err := d.Client().Key()
	if err != nil {
		return nil, err
	}
	return d.dial(ctx, key, server, id)
}
