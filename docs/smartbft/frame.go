package main

import (
	"encoding/binary"
	"fmt"
	"io"
)

// maxFrame is well above a proposal of batchSize requests.
const maxFrame = 4 << 20

type frameKind byte

const (
	// kindSubscribe asks for the size of the set, as 8 bytes: at once, and after each block.
	kindSubscribe frameKind = iota
	kindRequest
	kindForwarded
	kindConsensus
)

// A frame is what a server receives. Its sender is 0 for the client, and is taken on trust.
type frame struct {
	kind    frameKind
	sender  serverID
	payload []byte
}

func (f frame) appendTo(buffer []byte) []byte {
	buffer = binary.BigEndian.AppendUint32(buffer, uint32(len(f.payload)))
	buffer = append(buffer, byte(f.kind), byte(f.sender))
	return append(buffer, f.payload...)
}

func readFrame(in io.Reader) (frame, error) {
	var header [6]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return frame{}, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > maxFrame {
		return frame{}, fmt.Errorf("a frame of %d bytes is too large", size)
	}
	f := frame{kind: frameKind(header[4]), sender: serverID(header[5]), payload: make([]byte, size)}
	_, err := io.ReadFull(in, f.payload)
	return f, err
}
