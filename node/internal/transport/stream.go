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
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	// FrameTimeout is how long a peer may take to finish a frame that it has
	// begun, or to accept one.
	FrameTimeout = 20 * time.Second
	// SilenceTimeout is how long a peer that owes a frame may send nothing before
	// its connection is taken for dead. TCP alone takes about 40 s to notice.
	SilenceTimeout = 10 * time.Second

	bufferSize = 16 << 10
)

// ErrTooLarge marks a frame that is over the limit of its protocol.
var ErrTooLarge = errors.New("frame too large")

// A Stream carries frames, each a uvarint length and that many bytes. One
// goroutine may read while another writes.
type Stream struct {
	network.Stream
	reader *bufio.Reader
	writer *bufio.Writer
}

// Frame wraps a libp2p stream.
func Frame(s network.Stream) *Stream {
	return &Stream{Stream: s, reader: bufio.NewReaderSize(s, bufferSize), writer: bufio.NewWriterSize(s, bufferSize)}
}

// NextSize waits for the next frame, under whatever read deadline is set, and
// returns its length. Nothing is allocated for it yet.
func (s *Stream) NextSize(limit int) (int, error) {
	size, err := binary.ReadUvarint(s.reader)
	if err == nil && size > uint64(limit) {
		return 0, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, size, limit)
	}
	return int(size), err
}

// Body reads the frame whose size NextSize has returned. If it has to wait, it
// does so for [FrameTimeout] at most, and clears the read deadline afterwards.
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
	// A deadline that cannot be set means a dead stream, which the read reports.
	_ = s.SetReadDeadline(time.Now().Add(FrameTimeout))
	defer func() { _ = s.SetReadDeadline(time.Time{}) }()
	return read()
}

// Buffered reports whether part of another frame has already arrived.
func (s *Stream) Buffered() bool { return s.reader.Buffered() > 0 }

// Receive reads one frame, which must begin within the given time.
func (s *Stream) Receive(limit int, patience time.Duration) ([]byte, error) {
	_ = s.SetReadDeadline(time.Now().Add(patience))
	size, err := s.NextSize(limit)
	if err != nil {
		return nil, err
	}
	_ = s.SetReadDeadline(time.Time{})
	return s.Body(size)
}

// Send writes frames. It fails if the peer takes over [FrameTimeout] for any.
func (s *Stream) Send(frames ...[]byte) error {
	for i, frame := range frames {
		if i == 0 || len(frame) > s.writer.Available() {
			_ = s.SetWriteDeadline(time.Now().Add(FrameTimeout))
		}
		var header [binary.MaxVarintLen64]byte
		_, _ = s.writer.Write(binary.AppendUvarint(header[:0], uint64(len(frame)))) // Flush returns any error.
		_, _ = s.writer.Write(frame)
	}
	return s.writer.Flush()
}

// Abort ends the stream in both directions, and unblocks its reads and writes.
func (s *Stream) Abort() { _ = s.Reset() }

// Linger gives the peer a moment to read a last frame and hang up: a reset would
// overtake that frame.
func (s *Stream) Linger() {
	_ = s.SetReadDeadline(time.Now().Add(time.Second))
	_, _ = io.Copy(io.Discard, s.reader)
}

// DropIfSilent closes the stream's whole connection if the error is a timeout.
// Otherwise the next stream would be opened on the same dead connection.
func (s *Stream) DropIfSilent(err error) {
	if os.IsTimeout(err) {
		_ = s.Conn().Close()
	}
}
