package node

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/transport"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
)

// A chore reads a server's stores and writes a result. One process holds a data directory, so while
// the server runs it does the chore itself, for whoever holds its key.
type chore struct {
	protocol protocol.ID
	run      func(d disks, out io.Writer) error
}

// disks are a server's open stores: the main one, and then the ordered ledgers' if there is one.
type disks struct {
	membership
	home   configs.Home
	stores []*store.Store
}

// Each frame of a chore starts with one of these. Output with no data says only that it is still at work.
const (
	frameOutput byte = iota
	frameDone
	frameFailed
	frameDamaged

	choreFrame = 256 << 10
)

func (c *clients) serveChore(job chore) func(*transport.Stream) {
	return func(s *transport.Stream) {
		c.admit(s, func(s session) {
			ctx, cancel := context.WithCancel(c.ctx)
			defer cancel()
			out := &choreWriter{stream: s.Stream}
			go out.keepAlive(ctx)
			err := errors.New("only the server's own key may ask this")
			if s.caller == c.key.Public() {
				buffered := bufio.NewWriterSize(out, choreFrame)
				err = cmp.Or(job.run(disks{c.membership, c.home, c.stores}, buffered), buffered.Flush())
			}
			switch {
			case errors.Is(err, ErrDamaged):
				_ = out.send(frameDamaged, []byte(err.Error()))
			case err != nil:
				_ = out.send(frameFailed, []byte(err.Error()))
			default:
				_ = out.send(frameDone, nil)
			}
			// The reader may be far behind, and hangs up when it has read everything.
			_, _ = s.Receive(0, time.Minute)
		})
	}
}

type choreWriter struct {
	mu     sync.Mutex
	stream *transport.Stream
}

func (w *choreWriter) send(kind byte, data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stream.Send(append([]byte{kind}, data...))
}

func (w *choreWriter) Write(data []byte) (int, error) {
	for part := range slices.Chunk(data, choreFrame) {
		if err := w.send(frameOutput, part); err != nil {
			return 0, err
		}
	}
	return len(data), nil
}

func (w *choreWriter) keepAlive(ctx context.Context) {
	for {
		select {
		case <-time.After(time.Second):
			_ = w.send(frameOutput, nil)
		case <-ctx.Done():
			return
		}
	}
}

// do runs a chore on a home's stores: here if the server is stopped, and otherwise by asking it.
func (job chore) do(ctx context.Context, c Config, out io.Writer) error {
	me, err := serverIn(c.Home)
	if err != nil {
		return err
	}
	d := disks{membership: me, home: c.Home}
	if _, err := os.Stat(c.Home.DataPath()); err != nil {
		return fmt.Errorf("%s has no data directory: its server has never run", c.Home)
	}
	for _, dir := range []string{c.Home.DataPath(), c.Home.OrderedPath()} {
		if _, err := os.Stat(dir); err != nil {
			continue
		}
		s, err := store.OpenReadOnly(dir, me.owner())
		if errors.Is(err, store.ErrLocked) {
			return job.ask(ctx, c, me, out)
		} else if err != nil {
			return err
		}
		defer s.Close()
		d.stores = append(d.stores, s)
	}
	return job.run(d, out)
}

func (m membership) owner() store.Owner {
	return store.Owner{Cluster: m.cluster.ID(), Server: m.key.Public()}
}

func (job chore) ask(ctx context.Context, c Config, me membership, out io.Writer) error {
	settings, err := c.Settings()
	if err != nil {
		return err
	}
	cluster := me.cluster.WithAddresses(configs.Server{Key: me.key.Public(), Addresses: onLoopback(settings.Listen)})
	h, err := transport.NewHost(identity.GenerateKey(), cluster)
	if err != nil {
		return err
	}
	defer h.Close()
	s, err := transport.NewBook(h, cluster, c.Home.AddressesPath()).Open(ctx, me.self, job.protocol, transport.ClientHello(cluster.ID(), me.key, h.ID()))
	if err != nil {
		return fmt.Errorf("the data directory is in use, and its server cannot be reached: %w", err)
	}
	defer s.Abort()
	defer context.AfterFunc(ctx, s.Abort)()
	for {
		frame, err := s.Receive(choreFrame+1, transport.SilenceTimeout)
		switch {
		case err != nil || len(frame) == 0:
			return cmp.Or(ctx.Err(), fmt.Errorf("the server stopped answering: %w", transport.Explain(cmp.Or(err, io.EOF))))
		case frame[0] == frameDone:
			return nil
		case frame[0] == frameDamaged:
			return damageError{errors.New(protocols.Printable(string(frame[1:])))}
		case frame[0] != frameOutput:
			return errors.New(protocols.Printable(string(frame[1:])))
		}
		if _, err := out.Write(frame[1:]); err != nil {
			return err
		}
	}
}

// onLoopback returns how to reach listening addresses from the same machine.
func onLoopback(listen []multiaddr.Multiaddr) (addresses []multiaddr.Multiaddr) {
	for _, address := range listen {
		if manet.IsIPUnspecified(address) {
			loopback := map[int]multiaddr.Multiaddr{multiaddr.P_IP4: manet.IP4Loopback, multiaddr.P_IP6: manet.IP6Loopback}
			address = loopback[address[0].Code()].Encapsulate(address[1:])
		}
		addresses = append(addresses, address)
	}
	return addresses
}
