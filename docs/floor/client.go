package main

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	"golang.org/x/sync/errgroup"
)

// A link is the client's stream to one server.
type link struct {
	requests io.Writer
	replies  *bufio.Reader
}

// measure starts the servers, and returns the line to print. The end of the context kills them, which ends every wait.
func measure(ctx context.Context, s settings) (figure string, err error) {
	h, err := newHost(libp2p.NoListenAddrs)
	if err != nil {
		return "", err
	}
	defer h.Close()
	dir, err := os.MkdirTemp("", "bdso-floor-")
	if err != nil {
		return "", err
	}
	servers := &processes{dir: dir}
	defer func() { err = errors.Join(err, servers.close()) }()

	var links []link
	for range serverCount {
		address, err := servers.start(ctx, s)
		if err != nil {
			return "", err
		}
		if err := h.Connect(ctx, *address); err != nil {
			return "", err
		}
		stream, err := h.NewStream(ctx, address.ID, protocolID)
		if err != nil {
			return "", err
		}
		links = append(links, link{requests: stream, replies: bufio.NewReader(stream)})
	}
	requests, err := signRequests(ctx, s)
	if err != nil {
		return "", err
	}
	records := s.requestCount() * s.per
	if s.measuresLatency() {
		median, err := medianLatency(s, links, requests)
		return fmt.Sprintf("%d records: median %.2f ms", records, median.Seconds()*1000), err
	}
	took, err := sendAll(s, links, requests)
	return fmt.Sprintf("%d records: %.0f/s", records, float64(records)/took.Seconds()), err
}

// medianLatency sends one request at a time, and waits for every server.
func medianLatency(s settings, links []link, requests []byte) (time.Duration, error) {
	took := make([]time.Duration, 0, s.requestCount())
	for r := range slices.Chunk(requests, s.requestSize()) {
		began := time.Now()
		for _, l := range links {
			if _, err := l.requests.Write(r); err != nil {
				return 0, err
			}
		}
		for _, l := range links {
			if _, err := binary.ReadUvarint(l.replies); err != nil {
				return 0, err
			}
		}
		took = append(took, time.Since(began))
	}
	slices.Sort(took)
	return took[len(took)/2], nil
}

// sendAll returns how long it takes until every server has acknowledged every request. Each goes at its own pace.
func sendAll(s settings, links []link, requests []byte) (time.Duration, error) {
	var group errgroup.Group
	began := time.Now()
	for _, l := range links {
		group.Go(func() error { return l.send(s, requests) })
	}
	err := group.Wait()
	return time.Since(began), err
}

func (l link) send(s settings, requests []byte) error {
	size := s.requestSize()
	count := s.requestCount()
	sent := 0
	acknowledged := 0
	for acknowledged < count {
		// Waiting until a quarter of the window is free makes for few, large writes.
		allowed := min(acknowledged+s.window, count)
		if allowed-sent >= s.window/4 || allowed == count {
			if _, err := l.requests.Write(requests[sent*size : allowed*size]); err != nil {
				return err
			}
			sent = allowed
		}
		more, err := binary.ReadUvarint(l.replies)
		if err != nil {
			return err
		}
		acknowledged += int(more)
	}
	return nil
}
