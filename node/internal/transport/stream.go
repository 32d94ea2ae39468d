// Package transport is what servers and clients share of libp2p: hosts with
// explicit limits, framed streams with deadlines, and the greeting that opens
// every stream.
package transport

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	// SilenceTimeout is how long a peer that owes a frame, or the rest of one, may send nothing before
	// its connection is taken for dead. TCP alone takes about 40 s to notice.
	SilenceTimeout = 10 * time.Second
	// writeTimeout is how long a peer may take nothing and send nothing. It is longer, as a reader makes room only
	// once it has read half a window.
	writeTimeout = time.Minute
	// SlowFrame is how long a frame takes to arrive before it counts as slow.
	SlowFrame = 50 * time.Millisecond

	bufferSize = 16 << 10
)

// ErrTooLarge marks a frame that is over the limit of its protocol.
var ErrTooLarge = errors.New("frame too large")

// A Stream carries frames, each a uvarint length and that many bytes. One
// goroutine may read while another writes.
type Stream struct {
	network.Stream
	wire   wire
	reader *bufio.Reader
	writer *bufio.Writer
	// began is when the reader began to wait for the rest of the present frame, or 0.
	began atomic.Int64
	// Twinned says that the member which welcomed this stream is greeted by two processes with this host's key.
	Twinned bool
}

// Frame wraps a libp2p stream.
func Frame(raw network.Stream) *Stream {
	s := &Stream{Stream: raw, wire: wire{stream: raw, pulse: pulseOf(raw.Conn())}}
	s.reader = bufio.NewReaderSize(&s.wire, bufferSize)
	s.writer = bufio.NewWriterSize(&s.wire, bufferSize)
	return s
}

// Expect makes reads fail once the whole connection has been silent for some time. Zero means never.
func (s *Stream) Expect(patience time.Duration) {
	s.wire.patience.Store(int64(patience))
	var deadline time.Time
	if patience > 0 {
		deadline = time.Now().Add(patience)
	}
	_ = s.SetReadDeadline(deadline) // That fails only on a dead stream, which the read reports.
}

// Allow makes reads fail after some time, whatever else the connection carries.
func (s *Stream) Allow(limit time.Duration) {
	s.wire.patience.Store(0)
	_ = s.SetReadDeadline(time.Now().Add(limit))
}

// WaitForReader makes writes wait for as long as the connection is open. It must be called before any is made.
func (s *Stream) WaitForReader() { s.wire.trusted = true }

// Arriving returns how long the present frame has been arriving, or 0. It is safe for concurrent use.
func (s *Stream) Arriving() time.Duration {
	began := s.began.Load()
	if began == 0 {
		return 0
	}
	return time.Duration(sinceEpoch() - began)
}

// OnSlowFrame has the reading goroutine call report whenever more of a slow frame has come.
func (s *Stream) OnSlowFrame(report func(lasted time.Duration)) {
	s.wire.progress = func() {
		if lasted := s.Arriving(); lasted >= SlowFrame {
			report(lasted)
		}
	}
}

// NextSize waits for the next frame, as [Stream.Expect] or [Stream.Allow] last said, and
// returns its length. Nothing is allocated for it yet.
func (s *Stream) NextSize(limit int) (int, error) {
	size, err := binary.ReadUvarint(s.reader)
	if err == nil && size > uint64(limit) {
		return 0, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, size, limit)
	}
	return int(size), err
}

// Body reads the frame whose size NextSize has returned. If it has to wait, it
// does so while bytes move, and expects nothing afterwards.
func (s *Stream) Body(size int) ([]byte, error) {
	body := make([]byte, size)
	return body, s.within(size, func() error {
		_, err := io.ReadFull(s.reader, body)
		return err
	})
}

// Skip is like Body, but drops the frame.
func (s *Stream) Skip(size int) error {
	return s.within(size, func() error {
		_, err := s.reader.Discard(size)
		return err
	})
}

func (s *Stream) within(size int, read func() error) error {
	if s.reader.Buffered() >= size {
		return read()
	}
	s.began.Store(sinceEpoch())
	defer s.began.Store(0)
	s.Expect(SilenceTimeout)
	defer s.Expect(0)
	return read()
}

// Buffered reports whether part of another frame has already arrived.
func (s *Stream) Buffered() bool { return s.reader.Buffered() > 0 }

// Receive reads one frame, unless the connection is silent for the given time.
func (s *Stream) Receive(limit int, patience time.Duration) ([]byte, error) {
	s.Expect(patience)
	size, err := s.NextSize(limit)
	if err != nil {
		return nil, err
	}
	s.Expect(0)
	return s.Body(size)
}

// Send writes frames. It waits for as long as the peer shows signs of life.
func (s *Stream) Send(frames ...[]byte) error {
	for _, frame := range frames {
		var header [binary.MaxVarintLen64]byte
		_, _ = s.writer.Write(binary.AppendUvarint(header[:0], uint64(len(frame)))) // Flush returns any error.
		if len(frame) > 2*bufferSize {
			// So the peer sees at once that it has begun, and the frame is not copied.
			_ = s.writer.Flush()
		}
		_, _ = s.writer.Write(frame)
	}
	return s.writer.Flush()
}

// Abort ends the stream in both directions, and unblocks its reads and writes.
func (s *Stream) Abort() { _ = s.Reset() }

// Linger gives the peer a moment to read a last frame and hang up: a reset would
// overtake that frame.
func (s *Stream) Linger() {
	s.Allow(time.Second)
	_, _ = io.Copy(io.Discard, s.reader)
}

// DropIfSilent closes the stream's whole connection if the error is a timeout.
// Otherwise the next stream would be opened on the same dead connection.
func (s *Stream) DropIfSilent(err error) {
	if os.IsTimeout(err) {
		_ = s.Conn().Close()
	}
}
