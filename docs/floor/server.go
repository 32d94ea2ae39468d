package main

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
)

const (
	protocolID = "/floor"
	// groupBytes is the most that one sync covers, unless a single request is larger.
	groupBytes = 1 << 20
)

func newHost(listen libp2p.Option) (host.Host, error) {
	return libp2p.New(listen, libp2p.Transport(tcp.NewTCPTransport), libp2p.DisableRelay(), libp2p.DisableMetrics())
}

// serve prints its address and serves one stream. It ends with its standard input, so it cannot outlive the client.
func serve(s settings, dir string) error {
	disk, err := openStore(s, dir)
	if err != nil {
		return err
	}
	h, err := newHost(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))
	if err != nil {
		return err
	}
	ended := make(chan error, 2)
	h.SetStreamHandler(protocolID, func(stream network.Stream) {
		h.RemoveStreamHandler(protocolID)
		if err := answer(s, disk, stream); err != nil {
			ended <- err
		}
	})
	fmt.Printf("%s/p2p/%s\n", h.Addrs()[0], h.ID())
	go func() {
		_, err := io.Copy(io.Discard, os.Stdin)
		ended <- err
	}()
	return <-ended
}

// answer takes all the requests that have arrived as one group, and acknowledges a group with its count.
func answer(s settings, disk *store, stream io.ReadWriter) error {
	size := s.requestSize()
	in := bufio.NewReaderSize(stream, groupBytes)
	buffer := make([]byte, max(groupBytes, size))
	for {
		group, err := readGroup(in, buffer, size)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if err := verify(group, size); err != nil {
			return err
		}
		offset, err := disk.save(group)
		if err != nil {
			return err
		}
		if _, err := stream.Write(binary.AppendUvarint(nil, uint64(len(group)/size))); err != nil {
			return err
		}
		// The client need not wait for the index: the log already holds all that it says.
		if s.index {
			if err := disk.indexRecords(group, size, offset); err != nil {
				return err
			}
		}
	}
}

// readGroup waits for one request, and adds as many as need no waiting.
func readGroup(in *bufio.Reader, buffer []byte, size int) ([]byte, error) {
	if _, err := io.ReadFull(in, buffer[:size]); err != nil {
		return nil, err
	}
	more := min(in.Buffered(), len(buffer)-size) / size
	group := buffer[:(1+more)*size]
	_, err := io.ReadFull(in, group[size:])
	return group, err
}
