// Package pb holds the protobuf messages of the wire and disk formats.
package pb

//go:generate go run github.com/bufbuild/buf/cmd/buf@v1.75.0 generate

import (
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// Marshal encodes a message whose strings are all valid UTF-8.
func Marshal(m proto.Message) []byte {
	data, err := proto.Marshal(m)
	if err != nil {
		panic(err) // Only invalid UTF-8 fails, and names and details are checked.
	}
	return data
}

// Unmarshal decodes a peer's message. Two bytes of input can stand for a
// hundred of memory, so it first checks that the message has at most maxFields
// fields, each element of a list counted.
func Unmarshal(data []byte, m proto.Message, maxFields int) error {
	for rest, fields := data, 0; len(rest) > 0; fields++ {
		if fields == maxFields {
			return fmt.Errorf("more than %d fields", maxFields)
		}
		_, _, n := protowire.ConsumeField(rest)
		if n < 0 {
			return protowire.ParseError(n)
		}
		rest = rest[n:]
	}
	return proto.Unmarshal(data, m)
}

// HasUnknown reports whether a decoded message has fields of a later version.
// What is signed must be understood whole, or not at all.
func HasUnknown(m proto.Message) bool { return len(m.ProtoReflect().GetUnknown()) > 0 }
