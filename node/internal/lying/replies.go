package lying

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/clients"
	"github.com/bdso-project/bdso/node/internal/loop"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A dripped reply leaves dripBytes every dripPause.
const (
	dripBytes = 64
	dripPause = 40 * time.Millisecond
)

// A lyingBackend rewrites its server's replies.
type lyingBackend struct {
	clients.Backend
	edges *edges
}

func (b lyingBackend) Submit(w *loop.Write) {
	if pass := b.intercept(w); pass {
		b.Backend.Submit(w)
	}
}

func (b lyingBackend) SubmitParcel(parcel []byte, w *loop.Write) identity.PublicKey {
	if pass := b.intercept(w); pass {
		return b.Backend.SubmitParcel(parcel, w)
	}
	return identity.PublicKey{}
}

// intercept routes a write's replies through the liar, and reports whether the write goes on to the server.
func (b lyingBackend) intercept(w *loop.Write) (pass bool) {
	send := w.Reply
	w.Reply = func(reply *pb.Reply) {
		if lie := b.rewrite(nil, reply); lie != nil {
			send(lie)
		}
	}
	b.edges.mu.Lock()
	claimStored, pass := b.edges.liar.Receive()
	b.edges.mu.Unlock()
	if claimStored {
		w.Reply(protocols.Outcome{}.Reply())
	}
	if !pass {
		w.Taken()
	}
	return pass
}

func (b lyingBackend) Answer(caller identity.PublicKey, query *pb.Query, _ func()) (*pb.Reply, error) {
	reply, err := b.Backend.Answer(caller, query, func() {})
	if err != nil {
		return nil, err
	}
	return b.rewrite(query, reply), nil
}

func (b lyingBackend) rewrite(query *pb.Query, reply *pb.Reply) *pb.Reply {
	b.edges.mu.Lock()
	defer b.edges.mu.Unlock()
	return b.edges.liar.Reply(query, reply)
}

func (e *edges) ClientHost(honest host.Host) host.Host {
	if e.liar.Drips() {
		return drippingHost{honest}
	}
	return honest
}

// A drippingHost writes the replies to reads and writes a few bytes at a time.
type drippingHost struct{ host.Host }

func (h drippingHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	if id != transport.ReadProtocol && id != transport.WriteProtocol && id != transport.CarryProtocol {
		h.Host.SetStreamHandler(id, handler)
		return
	}
	h.Host.SetStreamHandler(id, func(s network.Stream) { handler(drippingStream{s}) })
}

type drippingStream struct{ network.Stream }

func (s drippingStream) Write(data []byte) (written int, err error) {
	for drop := range slices.Chunk(data, dripBytes) {
		time.Sleep(dripPause)
		n, err := s.Stream.Write(drop)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}
