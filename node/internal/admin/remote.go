package admin

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/clients"
	"github.com/bdso-project/bdso/node/internal/membership"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
)

// Each frame of a job's result starts with one of these. Output with no data says only that it is still at work.
const (
	frameOutput byte = iota
	frameDone
	frameFailed
	frameDamaged
)

// maxOutput is the most output in one frame.
const maxOutput = 256 << 10

// Serve lets a running server do jobs on its stores.
func Serve(server *clients.Server, d Disks) {
	for _, j := range []job{backupJob, checkJob, exportJob} {
		server.Handle(j.protocol, func(s *clients.Session) { j.serve(server.Tasks.Context(), d, s) })
	}
}

func (j job) serve(ctx context.Context, d Disks, s *clients.Session) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	out := &frameWriter{stream: s.Stream}
	if s.Caller != d.Me.Key.Public() {
		_ = out.send(frameFailed, []byte("only the server's own key may ask this"))
		s.Linger()
		return
	}
	if j.hasArgument {
		argument, err := s.Receive(maxOutput, transport.SilenceTimeout)
		if err != nil {
			return
		}
		j.argument = string(argument)
	}
	s.WaitForReader() // It may be writing to a tape, or a pipe that someone has paused.
	go out.keepAlive(ctx)
	buffered := bufio.NewWriterSize(out, maxOutput)
	err := cmp.Or(j.runOn(ctx, d, buffered), buffered.Flush())
	switch {
	case ctx.Err() != nil: // The server is stopping, and the stream with it.
		return
	case errors.Is(err, store.ErrDamaged):
		_ = out.send(frameDamaged, []byte(err.Error()))
	case err != nil:
		_ = out.send(frameFailed, []byte(err.Error()))
	default:
		_ = out.send(frameDone, nil)
	}
	// The reader may be far behind, and hangs up when it has read everything.
	_, _ = s.Receive(0, 0)
}

type frameWriter struct {
	mu     sync.Mutex
	stream *transport.Stream
}

func (w *frameWriter) send(kind byte, data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stream.Send(append([]byte{kind}, data...))
}

func (w *frameWriter) Write(data []byte) (int, error) {
	for part := range slices.Chunk(data, maxOutput) {
		if err := w.send(frameOutput, part); err != nil {
			return 0, err
		}
	}
	return len(data), nil
}

func (w *frameWriter) keepAlive(ctx context.Context) {
	for {
		select {
		case <-time.After(time.Second):
			_ = w.send(frameOutput, nil)
		case <-ctx.Done():
			return
		}
	}
}

// ask has a running server do a job.
func (s Server) ask(ctx context.Context, me membership.Membership, j job, out io.Writer) error {
	settings, err := s.Settings()
	if err != nil {
		return err
	}
	h, err := transport.NewHost(identity.GenerateKey(), me.Cluster)
	if err != nil {
		return err
	}
	defer h.Close()
	self := me.Key.Public().PeerID()
	announced, _ := transport.NewAddressBook(h, me.Cluster, s.Home.AddressesPath()).Located().Find(me.Key.Public())
	own := slices.Concat(onLoopback(settings.Listen), announced.Addresses)
	h.Peerstore().AddAddrs(self, own, peerstore.PermanentAddrTTL)
	hello := transport.ClientHello(me.Cluster.ID(), me.Cluster.Epoch(), me.Key, h.ID())
	stream, err := transport.Open(ctx, h, self, j.protocol, hello)
	if err != nil {
		return fmt.Errorf("the data directory is in use, and its server cannot be reached: %w", err)
	}
	defer stream.Abort()
	defer context.AfterFunc(ctx, stream.Abort)()
	if j.hasArgument {
		_ = stream.Send([]byte(j.argument)) // If that fails, so does the next read.
	}
	return copyResult(ctx, stream, out)
}

func copyResult(ctx context.Context, from *transport.Stream, out io.Writer) error {
	for {
		frame, err := from.Receive(maxOutput+1, transport.SilenceTimeout)
		if err != nil || len(frame) == 0 {
			cause := transport.Explain(cmp.Or(err, io.EOF))
			const format = "the server stopped answering, as it also does when members change: %w"
			return cmp.Or(ctx.Err(), fmt.Errorf(format, cause))
		}
		kind := frame[0]
		data := frame[1:]
		switch {
		case kind == frameDone:
			return nil
		case kind == frameDamaged:
			return damageError{errors.New(protocols.Printable(string(data)))}
		case kind != frameOutput:
			return errors.New(protocols.Printable(string(data)))
		}
		if _, err := out.Write(data); err != nil {
			return err
		}
	}
}

// A damageError matches [store.ErrDamaged], and keeps its own text.
type damageError struct{ error }

func (damageError) Is(target error) bool { return target == store.ErrDamaged }

// onLoopback returns how to reach listening addresses from the same machine.
func onLoopback(listen []multiaddr.Multiaddr) (addresses []multiaddr.Multiaddr) {
	for _, address := range listen {
		if manet.IsIPUnspecified(address) {
			loopback := manet.IP4Loopback
			if address[0].Code() == multiaddr.P_IP6 {
				loopback = manet.IP6Loopback
			}
			address = loopback.Encapsulate(address[1:])
		}
		addresses = append(addresses, address)
	}
	return addresses
}
