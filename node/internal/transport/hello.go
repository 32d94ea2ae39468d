package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// The protocols that clients speak. Calls on one stream are pipelined.
const (
	// WriteProtocol carries requests, and answers each when it is settled.
	WriteProtocol protocol.ID = "/bdso/client/write/1.0.0"
	// ReadProtocol carries queries, and answers them in order.
	ReadProtocol protocol.ID = "/bdso/client/read/1.0.0"
	// CarryProtocol carries the legs of deals to their target, and answers as WriteProtocol does.
	CarryProtocol protocol.ID = "/bdso/deal/carry/1.0.0"
	// WatchProtocol carries nothing from the client. The server sends its status whenever
	// it has stored something, and at least every [WatchHeartbeat].
	WatchProtocol protocol.ID = "/bdso/client/watch/1.0.0"
)

const (
	// MaxQuery is the largest query, in bytes: a probe of a page of provenance.
	MaxQuery = gset.PageSize*(protocols.ProvenanceSize+protocols.DigestSize) + 1<<10
	// MaxReply is the largest reply, in bytes: a full fetch, or two requests.
	MaxReply = 2*protocols.MaxRequestSize + gset.PageSize*len(protocols.RecordID{})

	// WatchHeartbeat is the longest that a server leaves a watcher without word.
	WatchHeartbeat = 2 * time.Second

	// StillArriving is the call that a server calls "accepted" while it is slowly receiving another.
	StillArriving = 0

	maxHello       = 4 << 10
	maxHelloFields = 8
	// openTimeout bounds a dial, and the silence before a greeting or its answer.
	openTimeout = 10 * time.Second
)

// A Process tells one run of a server from another with the same key. Zero is unknown.
type Process uint64

// MemberHello returns a server's greeting to another.
func MemberHello(cluster identity.ClusterID, epoch identity.Epoch, process Process) []byte {
	return pb.Marshal(&pb.Hello{Cluster: cluster[:], Epoch: uint32(epoch), Process: uint64(process)})
}

// ClientHello returns the greeting of a client that connects as one peer and
// speaks for a key. Only that peer can use it.
func ClientHello(cluster identity.ClusterID, epoch identity.Epoch, key *identity.Key, as peer.ID) []byte {
	public := key.Public()
	signature := key.Sign(identity.PurposeSession, cluster, []byte(as))
	return pb.Marshal(&pb.Hello{Cluster: cluster[:], Epoch: uint32(epoch), Key: public[:], Signature: signature[:]})
}

// Open dials a peer if need be, opens a stream and greets. If the peer says no,
// or is not the server that was expected, the error is a [*protocols.Refusal].
func Open(ctx context.Context, h host.Host, to peer.ID, id protocol.ID, hello []byte) (*Stream, error) {
	raw, err := newStream(ctx, h, to, id)
	if err != nil {
		return nil, Explain(err)
	}
	s := Frame(raw)
	defer context.AfterFunc(ctx, s.Abort)()
	if err := s.greet(hello); err != nil {
		s.Abort()
		s.DropIfSilent(err)
		return nil, Explain(cmp.Or(ctx.Err(), err))
	}
	return s, nil
}

func (s *Stream) greet(hello []byte) error {
	if err := s.Send(hello); err != nil {
		return err
	}
	frame, err := s.Receive(maxHello, openTimeout)
	if err != nil {
		return err
	}
	_, reply, err := replica.ParseReply(frame)
	if refusal := protocols.RefusalIn(reply); refusal != nil {
		return refusal
	}
	s.Twinned = reply.GetTwinned()
	return err
}

// Call sends a query, and returns its first reply. A refusal is an error.
func (s *Stream) Call(query *pb.Query) (*pb.Reply, error) {
	if err := s.Send(pb.Marshal(query)); err != nil {
		return nil, Explain(err)
	}
	frame, err := s.Receive(MaxReply, SilenceTimeout)
	if err != nil {
		s.DropIfSilent(err)
		return nil, Explain(err)
	}
	_, reply, err := replica.ParseReply(frame)
	if refusal := protocols.RefusalIn(reply); refusal != nil {
		return nil, refusal
	}
	return reply, err
}

// ReadHello reads the greeting on an incoming stream, and checks its cluster and its epoch. It returns a greeting of
// another epoch along with the refusal.
func (s *Stream) ReadHello(committee *identity.Committee) (*pb.Hello, *protocols.Refusal) {
	cluster := committee.ID()
	hello := new(pb.Hello)
	frame, err := s.Receive(maxHello, openTimeout)
	if os.IsTimeout(err) {
		return nil, protocols.Refuse(protocols.NotYet, "the greeting did not arrive in time")
	}
	if err != nil || pb.Unmarshal(frame, hello, maxHelloFields) != nil {
		return nil, protocols.Refuse(protocols.Invalid, "the stream must start with a greeting")
	}
	if string(hello.GetCluster()) != string(cluster[:]) {
		return nil, protocols.Refuse(protocols.WrongCluster, "it is a server of another cluster, "+cluster.String())
	}
	switch theirs := identity.Epoch(hello.GetEpoch()); {
	case theirs < committee.Epoch(): // Only a client that cannot follow shows this to its user.
		const format = "the cluster's members have changed (epoch %d): upgrade bdso-peer, and run " +
			"`bdso-peer cluster update`"
		return hello, protocols.Refuse(protocols.LaterEpoch, fmt.Sprintf(format, committee.Epoch()))
	case theirs > committee.Epoch():
		return hello, protocols.Refuse(protocols.NotYet, fmt.Sprintf("it is still in epoch %d", committee.Epoch()))
	}
	return hello, nil
}

// Caller returns the key that a client's greeting speaks for.
func Caller(cluster identity.ClusterID, hello *pb.Hello, from peer.ID) (identity.PublicKey, *protocols.Refusal) {
	if len(hello.GetKey()) == len(identity.PublicKey{}) && len(hello.GetSignature()) == identity.SignatureSize {
		key := identity.PublicKey(hello.GetKey())
		if key.Verify(identity.PurposeSession, cluster, []byte(from), identity.Signature(hello.GetSignature())) {
			return key, nil
		}
	}
	return identity.PublicKey{}, protocols.Refuse(protocols.Invalid, "the greeting's signature is wrong")
}

// Welcome accepts a greeting.
func (s *Stream) Welcome() error { return s.WelcomeMember(false) }

// WelcomeMember is like [Stream.Welcome], and sets [Stream.Twinned] at the other end.
func (s *Stream) WelcomeMember(twinned bool) error {
	return s.Send(pb.Marshal(&pb.Reply{Twinned: twinned, Of: &pb.Reply_Welcome{Welcome: &pb.Empty{}}}))
}

// Dismiss refuses a greeting.
func (s *Stream) Dismiss(refusal *protocols.Refusal) {
	if s.Send(pb.Marshal(refusal.Reply())) == nil {
		s.Linger()
	}
}

var errNoAnswer = errors.New("no answer")

// Explain turns libp2p's many-line errors into a few safe words.
func Explain(err error) error {
	if refusal, ok := errors.AsType[*protocols.Refusal](err); ok {
		return refusal
	}
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return protocols.Refuse(protocols.WrongCluster,
			fmt.Sprintf("a server of another cluster, or one that is changing its key, answers at its address as %s",
				mismatch.Actual))
	}
	if closed, ok := errors.AsType[*network.ConnError](err); ok &&
		closed.ErrorCode == network.ConnResourceLimitExceeded {
		return protocols.Refuse(protocols.Overloaded, "it has too many connections")
	}
	if reset, ok := errors.AsType[*network.StreamError](err); ok &&
		reset.ErrorCode == network.StreamResourceLimitExceeded {
		return protocols.Refuse(protocols.Overloaded, "it has too many streams")
	}
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return errors.New("connection refused")
	case errors.Is(err, context.DeadlineExceeded) || os.IsTimeout(err):
		return errNoAnswer
	case errors.Is(err, io.EOF) || errors.Is(err, network.ErrReset):
		return errors.New("connection lost")
	}
	lines := strings.Split(err.Error(), "\n")
	return errors.New(protocols.Printable(strings.TrimLeft(lines[len(lines)-1], " *")))
}
